# EEGNet with both pooling sizes at 8, as the CLTNet and CIACNet papers run it
extends: eegnet
pool: 8
