# One device for each fit; any other argument of Lightning's Trainer can be added
max_epochs: 100
accelerator: auto
devices: 1
precision: 32-true
gradient_clip_val: null
limit_train_batches: null
sync_batchnorm: false
