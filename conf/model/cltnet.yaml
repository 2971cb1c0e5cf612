# CLTNet (Gu et al. 2025): a CNN, an LSTM and a Transformer
name: cltnet
filters: 8 # temporal filters
multiplier: 2 # spatial filters for each
kernel: 64 # kernels and pools are in samples
pool: 8
second_kernel: 16
second_pool: 8
dropout: 0.3 # after each pool
lstm_layers: 2 # 0 removes the LSTM
hidden: 16
lstm_dropout: 0.5
depth: 6 # encoder layers; 0 removes the Transformer
heads: 2
head_size: null # null shares the width among the heads
encoder_dropout: 0.5
head_dropout: 0.5
