# Euclidean alignment, from training trials only
steps:
  - {name: align}
