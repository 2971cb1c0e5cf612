# Pre-train on the other subjects' training trials, then fine-tune on the subject's own
name: others
epochs: 30                # of pre-training; trainer.max_epochs is for fine-tuning
lr_scale: 1               # fine-tuning's learning rate, as a multiple of optim.lr
calibration_trials: null  # as protocol.calibration_trials, but for networks only
