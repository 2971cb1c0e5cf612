# A one-way LSTM on the raw signal, with additive attention
extends: attention_bilstm
bidirectional: false
