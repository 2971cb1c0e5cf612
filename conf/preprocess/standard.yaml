# Band-pass at 1-40 Hz, then z-score
steps:
  - {name: bandpass, low: 1, high: 40}
  - {name: zscore}
