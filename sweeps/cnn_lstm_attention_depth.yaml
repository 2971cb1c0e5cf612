# Chen et al. 2025: search for each fold's number of convolutional blocks and LSTM layers; add data=
defaults: {experiment: cnn_lstm_attention_loso}
optim: {patience: 20, min_delta: 1.0e-3}  # The paper's searches use early stopping.
sweep:
  sampler: grid
  pruner: none
  nested: true
  space:
    model.blocks: [1, 2, 3, 4]
    model.lstm_layers: [1, 2, 3]
