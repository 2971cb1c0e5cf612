# A plain bidirectional LSTM on the raw signal
extends: attention_bilstm
attention: none
