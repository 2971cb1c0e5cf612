# Fine-tune the saved decoder at pretrain.path
name: decoder
lr_scale: 1
calibration_trials: null
