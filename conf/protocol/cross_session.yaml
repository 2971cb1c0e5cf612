# For each subject, train on some sessions and test on others
name: cross_session
train_sessions: null  # null is every session that is not tested
test_sessions: null   # null is the data set's official test sessions, or else the last one
val_fraction: 0
calibration_trials: null  # set, only the person's first so many training trials are used
