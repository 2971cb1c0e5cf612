# Chen et al. 2025, table 5: kinds of attention; add data=
defaults: {experiment: cnn_lstm_attention_loso}
sweep:
  rows:
    spatio-temporal: {}
    no attention: {model.attention: none}
    self-attention: {model.attention: self}
    temporal: {model.attention: temporal}
    spatial: {model.attention: spatial}
