# Train one decoder on all the data, for later use; there is no test score
name: final
val_fraction: 0
