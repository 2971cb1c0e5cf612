# An interpretation of TBTSCTNet: three CNN branches of different scales and a Transformer
name: tbtsctnet
kernels: [16, 32, 64] # one branch for each; kernels and pools are in samples
filters: 8 # temporal filters in each branch
multiplier: 2 # spatial filters for each
pool: 50
dropout: 0.3
depth: 2 # encoder layers
heads: 4
encoder_dropout: 0.3
head_dropout: 0.5
