# Re-reference to the common average, or to named channels
steps:
  - {name: reference}
