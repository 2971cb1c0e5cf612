# Remove eye and drift components found by extended Infomax ICA
steps:
  - {name: ica}
