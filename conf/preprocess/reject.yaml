# Leave out training trials 3 standard deviations louder than average, or over a peak
steps:
  - {name: reject}
