# The signal as recorded, in microvolts
steps: []
