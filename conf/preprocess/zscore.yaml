# Give each channel the training trials' zero mean and unit variance
steps:
  - {name: zscore}
