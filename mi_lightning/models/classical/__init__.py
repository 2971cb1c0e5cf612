"""Classical models: features, a reduction and a classifier, kept as plain arrays."""
