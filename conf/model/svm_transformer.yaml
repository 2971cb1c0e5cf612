# svm_attention's CNN with a Transformer in place of the LSTM
extends: svm_attention
lstm_layers: 0
depth: 2
attention: none
