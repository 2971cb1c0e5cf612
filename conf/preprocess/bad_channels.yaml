# Find flat, loud and spiky channels on the training trials, and interpolate them
steps:
  - {name: bad_channels}
