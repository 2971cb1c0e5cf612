# Six people train, and sessions 4 and 5 of the other three test, in turn
defaults: {data: bci2b, protocol: subject_kfold}
protocol: {n_splits: 3, test_sessions: [4, 5]}
