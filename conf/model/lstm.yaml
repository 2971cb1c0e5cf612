# A plain one-way LSTM on the raw signal
extends: bilstm
bidirectional: false
