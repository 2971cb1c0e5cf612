# TCNet-Fusion (Musallam et al. 2021): EEGNet's and a TCN's features together
name: tcnet_fusion
filters: 24 # temporal filters
multiplier: 2 # spatial filters for each
kernel: 32 # kernels and pools are in samples
pool: 8
second_kernel: 16
second_pool: 8
dropout: 0.3
tcn_depth: 2 # residual blocks
tcn_filters: 12
tcn_kernel: 4
tcn_dropout: 0.3
spatial_max_norm: 1.0 # null for no limit
head_max_norm: 0.25
