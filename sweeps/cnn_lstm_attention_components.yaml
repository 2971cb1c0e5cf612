# Chen et al. 2025, table 6: parts of the network; add data=
defaults: {experiment: cnn_lstm_attention_loso}
sweep:
  rows:
    CNN, LSTM and attention: {}
    CNN: {model: cnn}
    LSTM: {model: lstm, model.hidden: 128}
    CNN and dense: {model: cnn, model.dense: 64}
    LSTM and attention: {model: lstm_attention, model.hidden: 128}
