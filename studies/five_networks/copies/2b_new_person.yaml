# Six people train, and session 4 of the other three tests, in turn
defaults: {data: bci2b_mat, protocol: subject_kfold}
data: {path: data/bci2b}
protocol: {n_splits: 3, test_sessions: [4]}
