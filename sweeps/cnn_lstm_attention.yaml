# Search for CNN-LSTM-Attention's settings; add data=
defaults: {experiment: plain, model: cnn_lstm_attention}
sweep:
  n_trials: 40
  space:
    optim.lr: {low: 2.0e-4, high: 1.0e-2, log: true}
    model.dropout: {low: 0.15, high: 0.5}
    model.head_dropout: {low: 0.4, high: 0.6}
    model.hidden: [32, 64, 128]
    model.heads: [2, 4, 8]
