# A CNN and a BiLSTM: cnn_lstm_attention with no attention
extends: cnn_lstm_attention
attention: none
