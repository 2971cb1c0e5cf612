# CNN-LSTM-Attention (Chen et al. 2025): a CNN, a BiLSTM and spatio-temporal attention
name: cnn_lstm_attention
filters: 8 # temporal filters
multiplier: 2 # spatial filters for each
kernel: 64 # kernels and pools are in samples
pool: 8
second_kernel: 16
second_pool: 8
dropout: 0.25
electrode_attention: false # weighs the electrodes in each trial, inside the spatial filter
lstm_layers: 1 # 0 removes the LSTM
hidden: 128 # in each direction
bidirectional: true
peepholes: false
attention: spatiotemporal # or temporal, spatial, self, none
slices: 8 # parts of the state that spatial attention weighs; not electrodes
depth: 1 # self-attention blocks, in every kind of attention but none
placement: after_lstm # of those blocks; or after_cnn, both, between_lstms
heads: 8
head_size: 32
positions: true # sinusoidal, added before the blocks
attention_dropout: 0.3
dense: 64 # units before the head; 0 for none
head_dropout: 0.5
