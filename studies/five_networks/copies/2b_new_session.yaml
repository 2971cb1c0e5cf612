# Each person's sessions 1 to 3 train, and session 4 tests. In a search, session 3 validates.
defaults: {data: bci2b_mat, protocol: cross_session}
data: {path: data/bci2b}
protocol: {val_by: run}
