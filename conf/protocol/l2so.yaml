# Leave two subjects out, for every pair
name: l2so
n_splits: null     # set, a seeded subset of that many pairs
val_fraction: 0.2  # whole subjects
