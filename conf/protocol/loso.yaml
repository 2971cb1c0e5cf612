# Leave one subject out
name: loso
val_fraction: 0  # whole subjects
