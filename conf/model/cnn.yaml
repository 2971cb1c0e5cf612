# A plain CNN: cnn_lstm_attention's convolutions and a linear head
extends: cnn_lstm_attention
lstm_layers: 0
attention: none
dense: 0
