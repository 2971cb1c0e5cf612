# Attention-BiLSTM: a two-way LSTM on the raw signal, with additive attention
name: attention_bilstm
frame: 20 # samples of every channel in one step
lstm_layers: 1
hidden: 64 # in each direction
bidirectional: true
attention: additive # or none, to use the final state
dropout: 0.5
