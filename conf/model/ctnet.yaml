# CTNet (Zhao et al. 2024): a CNN and a Transformer
name: ctnet
filters: 8 # temporal filters
multiplier: 2 # spatial filters for each
kernel: 64 # kernels and pools are in samples
pool: 8
second_kernel: 16
second_pool: 8
dropout: 0.3
depth: 6 # encoder layers
heads: 2
encoder_dropout: 0.5
head_dropout: 0.5
