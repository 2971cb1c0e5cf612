# svm_attention's CNN with multi-head attention and no LSTM
extends: svm_attention
lstm_layers: 0
attention: multihead
