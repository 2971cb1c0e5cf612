# Leave one subject out: test each subject in turn, and train on the others
name: loso
val_fraction: 0  # Whole subjects are set aside for validation.
