# ShallowConvNet (Schirrmeister et al. 2017): learned filters and log band power
name: shallow
filters: 40
kernel: 25 # kernels and pools are in samples
pool: 75
stride: 15
dropout: 0.5
