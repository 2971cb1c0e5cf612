# EEG Conformer (Song et al. 2022): ShallowConvNet's filters and a Transformer
name: conformer
filters: 40
kernel: 25 # kernels and pools are in samples
pool: 75
stride: 15
dropout: 0.5
depth: 6 # encoder layers
heads: 10
encoder_dropout: 0.5
