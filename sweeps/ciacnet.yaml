# Search for CIACNet's settings; add data=
defaults: {experiment: plain, model: ciacnet}
sweep:
  n_trials: 40
  space:
    optim.lr: {low: 2.0e-4, high: 1.0e-2, log: true}
    model.dropout: {low: 0.1, high: 0.6}
    model.filters: [8, 16]
    model.kernel: [32, 64]
    model.tcn_depth: [1, 2, 3]
