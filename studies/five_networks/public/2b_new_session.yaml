# Each person's sessions 1 to 3 train, and sessions 4 and 5 test. In a search, session 3 validates.
defaults: {data: bci2b, protocol: cross_session}
protocol: {val_by: run}
