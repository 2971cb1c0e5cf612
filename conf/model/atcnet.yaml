# ATCNet (Altaheri et al. 2022): a CNN, then attention and a TCN on sliding windows
name: atcnet
filters: 16 # temporal filters
multiplier: 2 # spatial filters for each
kernel: 64 # kernels and pools are in samples
pool: 8
second_kernel: 16
second_pool: 7
dropout: 0.3
windows: 5
heads: 2
head_size: 8
attention_dropout: 0.5
tcn_depth: 2 # residual blocks
tcn_kernel: 4
tcn_dropout: 0.3
spatial_max_norm: 1.0 # null for no limit
head_max_norm: 0.25
