# Chen et al. 2025's nested search: a Gaussian process inside each leave-two-out fold; add data=
defaults: {experiment: cnn_lstm_attention_l2so}
optim: {patience: 20, min_delta: 1.0e-3}  # The paper's searches use early stopping.
sweep:
  n_trials: 50  # For each outer fold. The paper does not give its number.
  sampler: gp
  metric: loss
  inner_splits: 5
  space:
    optim.lr: [1.0e-4, 5.0e-4, 1.0e-3, 5.0e-3, 1.0e-2]
    model.dropout: [0.15, 0.2, 0.25, 0.3]
    model.head_dropout: [0.4, 0.5, 0.6]
    model.hidden: [64, 96, 128, 192, 256]
    model.heads: [4, 6, 8, 12, 16]
    objective.center.weight: [0.001, 0.003, 0.005]
    objective.penalty.l2: [1.0e-4, 5.0e-4, 1.0e-3]
    preprocess.csp.shrinkage: [0.01, 0.05, 0.2, 0.5]  # The paper tunes this, but gives no values.
