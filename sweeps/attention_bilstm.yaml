# Search for Attention-BiLSTM's settings; add data=
defaults: {experiment: plain, model: attention_bilstm}
sweep:
  n_trials: 40
  space:
    optim.lr: {low: 2.0e-4, high: 1.0e-2, log: true}
    model.dropout: {low: 0.2, high: 0.6}
    model.hidden: [32, 64, 128]
    model.lstm_layers: [1, 2]
    model.frame: [10, 20, 40]
