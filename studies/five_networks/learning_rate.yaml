# The search that every network gets, on the first task's last training session
defaults: {experiment: imagery}
sweep:
  sampler: grid
  pruner: none
  space:
    optim.lr: [1.0e-4, 3.0e-4, 1.0e-3, 3.0e-3, 1.0e-2, 3.0e-2, 1.0e-1]
