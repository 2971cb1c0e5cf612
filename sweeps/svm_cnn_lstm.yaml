# Otarbay and Kyzyrkanov 2025, tables 1 to 3: search for each fold's depth and kernel size
defaults: {experiment: svm_cnn_lstm_2a}
sweep:
  sampler: grid
  pruner: none
  nested: true
  space:
    model.layers: [4, 5, 6]
    model.kernel: [8, 24, 40]
