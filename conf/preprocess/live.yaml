# As standard, but filtered forwards only, as a live stream must be
steps:
  - {name: bandpass, low: 1, high: 40, causal: true}
  - {name: zscore}
