# Train one decoder on all the data, for use; there is no test score
name: final
val_fraction: 0
