# Search for CLTNet's settings; add data=
defaults: {experiment: plain, model: cltnet}
sweep:
  n_trials: 40
  space:
    optim.lr: {low: 2.0e-4, high: 1.0e-2, log: true}
    model.dropout: {low: 0.1, high: 0.5}
    model.depth: [1, 2, 4, 6]
    model.heads: [2, 4, 8]
    model.lstm_layers: [1, 2]
