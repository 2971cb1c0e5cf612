# Replace the channels with regularised one-against-rest common spatial patterns
steps:
  - {name: csp}
