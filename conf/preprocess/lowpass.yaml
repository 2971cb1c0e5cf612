# Butterworth low-pass at 40 Hz
steps:
  - {name: lowpass, high: 40}
