# Chen et al. 2025, table 6: parts of the network; add data=
defaults: {experiment: cnn_lstm_attention}
sweep:
  rows:
    CNN, LSTM and attention: {}
    CNN: {model: cnn}
    LSTM: {model: lstm}
    CNN and dense: {model: cnn, model.dense: 64}
    LSTM and attention: {model: lstm_attention}
