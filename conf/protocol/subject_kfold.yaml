# Divide the subjects into groups at random, and leave out each group in turn
name: subject_kfold
n_splits: 5
val_fraction: 0  # Whole subjects are set aside for validation.
