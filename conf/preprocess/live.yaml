# Like standard, but with a causal filter, as a live stream needs
steps:
  - {name: bandpass, low: 1, high: 40, causal: true}
  - {name: zscore}
