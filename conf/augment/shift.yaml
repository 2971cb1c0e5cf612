# Shift each trial in time, mirroring the signal at its ends
seconds: 0.1  # at most, either way
