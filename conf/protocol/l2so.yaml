# Leave two subjects out, for every pair
name: l2so
n_splits: null     # If set, only this many pairs are tested, drawn with protocol.seed.
val_fraction: 0.2  # Whole subjects are set aside for validation.
