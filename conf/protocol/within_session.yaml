# Split each session: stratified, by run or block of runs, in time order, or as the data set's authors did
name: within_session
split: stratified    # or by_run, by_block, chronological or official
n_splits: null       # null is up to 5, or one per run
test_fraction: null  # set, it gives independent splits of that size instead of k folds
val_fraction: 0
pool_sessions: false # true splits all of a subject's sessions as one
calibration_trials: null  # set, only the person's first so many training trials are used
