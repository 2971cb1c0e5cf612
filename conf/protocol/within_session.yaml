# Cross-validate inside each session: stratified, by run, or in time order
name: within_session
split: stratified    # or by_run, or chronological
n_splits: null       # null is up to 5, or one per run
test_fraction: null  # set, it gives independent splits of that size instead of k folds
val_fraction: 0
