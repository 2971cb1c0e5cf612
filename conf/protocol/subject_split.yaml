# One split by subject: 70% training, 20% validation, 10% test
name: subject_split
val_fraction: 0.2
test_fraction: 0.1
