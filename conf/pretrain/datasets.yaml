# Pre-train on the choices of data that pretrain.data lists, whatever their caps and rates
extends: others
name: datasets
epochs: 60
lr_scale: 0.5
