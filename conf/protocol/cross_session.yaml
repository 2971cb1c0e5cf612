# For each subject, train on some sessions and test on others
name: cross_session
train_sessions: null  # Null is every session that is not tested.
test_sessions: null   # Null is the data set's official test sessions, or else the last one.
val_fraction: 0
calibration_trials: null  # If set, only this many of the person's first training trials are used.
