# Gu et al. 2025, table 2: CLTNet without its LSTM, Transformer or S&R
defaults: {experiment: cltnet_2a}
sweep:
  rows:
    CLTNet: {}
    no Transformer: {model.depth: 0}
    no LSTM: {model.lstm_layers: 0}
    no S&R: {augment: []}
    no S&R or Transformer: {augment: [], model.depth: 0}
    no S&R or LSTM: {augment: [], model.lstm_layers: 0}
