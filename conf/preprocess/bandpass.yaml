# Butterworth band-pass over the mu and beta bands
steps:
  - {name: bandpass, low: 8, high: 30}
