# Chen et al. 2025, leaving two subjects out; their data is private, so add data=
defaults: {experiment: cnn_lstm_attention, protocol: l2so}
