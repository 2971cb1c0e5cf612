# Decode each trial on its own
