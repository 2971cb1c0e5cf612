# Train each fit on one device; you can add any other argument of Lightning's Trainer
max_epochs: 100
accelerator: auto
devices: 1
precision: 32-true
gradient_clip_val: null
limit_train_batches: null
sync_batchnorm: false
