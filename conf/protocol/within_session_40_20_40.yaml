# Five stratified splits of each session: 40% training, 20% validation, 40% test
extends: within_session
n_splits: 5
test_fraction: 0.4
val_fraction: 0.2
