# Split each session: at random, by run or block of runs, in time order, or by its official split
name: within_session
split: stratified    # Or by_run, by_block, chronological or official.
n_splits: null       # The number of folds. Null is up to 5, or one for each run with by_run.
test_fraction: null  # If set, there are independent splits of this test size, and not k folds.
val_fraction: 0
pool_sessions: false # True splits all of a subject's sessions as one.
calibration_trials: null  # If set, only this many of the person's first training trials are used.
