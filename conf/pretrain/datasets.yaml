# Pre-train on the other data sets in pretrain.data, even if their channels and rates differ
extends: others
name: datasets
epochs: 60
lr_scale: 0.5
