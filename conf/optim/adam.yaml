# Adam with cosine decay
name: adam
lr: 1.0e-3
betas: [0.9, 0.999]      # The decay rates of the running means of the gradient and of its square.
weight_decay: 0
batch_size: 36           # Real trials on each device. S&R (augment=sr) adds its trials to them.
schedule: cosine         # Or constant, warm_restarts or plateau.
min_lr: 0
period: 50               # Epochs between warm restarts, or without improvement before plateau halves lr.
snapshots: false         # True averages the networks from just before each warm restart.
average: 0               # The decoder gets the mean weights of this last share of the epochs.
select: loss             # With validation trials, keep the epoch of best loss or accuracy, or the last.
patience: null           # Stop after this many epochs without an improvement of min_delta.
min_delta: 0
min_epochs: null         # No earlier epoch is kept, and patience counts from this epoch on.
class_weights: false     # True weighs each class by the inverse of its frequency.
max_norm: null           # The limit on the norm of each unit's weights.
attention_grad_scale: 1  # A factor for the gradients of the attention's parameters.
body_lr_scale: 1         # A factor on lr for the weights from model.pretrained. 0 freezes them.
optimizer: null          # Another optimiser, as in {_target_: torch.optim.SGD, momentum: 0.9}.
scheduler: null          # One of torch's schedulers in place of schedule, written like optimizer.
