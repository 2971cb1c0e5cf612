# Pre-train on the other subjects' training trials, then fine-tune on the subject's own
name: others
epochs: 30                # Epochs of pre-training. trainer.max_epochs is for fine-tuning.
lr_scale: 1               # The learning rate of fine-tuning, as a multiple of optim.lr.
calibration_trials: null  # The same as protocol.calibration_trials, but only for networks.
