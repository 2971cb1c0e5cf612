# CIACNet (Liao et al. 2025): two CNN branches, improved CBAM attention and a TCN
name: ciacnet
filters: 16 # temporal filters
multiplier: 2 # spatial filters for each
kernel: 32 # kernels and pools are in samples
pool: 8
second_kernel: 16
second_pool: 8
dropout: 0.3
wide_filters: 32 # the second branch (CV2); 0 removes it
wide_kernel: 64
attention: improved_cbam # or cbam, se, multihead, none
reduction: 8 # for the CBAMs and se
heads: 2 # for multihead
tcn_depth: 2 # residual blocks; 0 removes the TCN
tcn_filters: 32
tcn_kernel: 4
tcn_dropout: 0.3
