# Chen et al. 2025, testing every subject in turn; their data is private, so add data=
defaults: {experiment: cnn_lstm_attention, protocol: loso}
protocol: {val_fraction: 0.2}
