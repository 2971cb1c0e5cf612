# Adam with cosine decay
name: adam
lr: 1.0e-3
betas: [0.9, 0.999]      # how slowly the means of the gradient and of its square forget
weight_decay: 0
batch_size: 36           # real trials on each device; S&R adds to them
schedule: cosine         # or constant, warm_restarts, plateau
min_lr: 0
period: 50               # epochs between warm restarts, or without progress before a plateau halves lr
snapshots: false         # the decoder averages the networks from just before each warm restart
average: 0               # the decoder has the mean weights of this last share of the epochs
select: loss             # with validation trials, keep the epoch of best loss or accuracy, or the last
patience: null           # stop after this many epochs without a gain of min_delta
min_delta: 0
min_epochs: null         # no earlier epoch is kept, and patience counts from this one on
class_weights: false     # weigh classes by the inverse of their frequency
max_norm: null           # limit the norm of every unit's weights
attention_grad_scale: 1  # multiply the gradients of the attention's parameters
body_lr_scale: 1         # the rate of the weights from model.pretrained, as a multiple of lr; 0 freezes them
optimizer: null          # any other, as in {_target_: torch.optim.SGD, momentum: 0.9}
scheduler: null          # one of torch's in place of schedule, likewise
