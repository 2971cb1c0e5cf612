# EEGNet (Lawhern et al. 2018): a compact CNN, and the usual baseline
name: eegnet
filters: 8 # temporal filters
multiplier: 2 # spatial filters for each
kernel: 64 # kernels and pools are in samples
pool: 4
second_kernel: 16
second_pool: 8
dropout: 0.25
spatial_max_norm: 1.0 # null for no limit
head_max_norm: 0.25
