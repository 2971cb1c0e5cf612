# Butterworth high-pass at 4 Hz
steps:
  - {name: highpass, low: 4}
