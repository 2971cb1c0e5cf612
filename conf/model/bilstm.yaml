# A plain two-way LSTM on the raw signal
extends: attention_bilstm
attention: none
