# The search that the tangent space gets. It is quick, so every task has its own.
defaults: {experiment: imagery}
sweep:
  sampler: grid
  pruner: none
  space:
    model.shrinkage: [0.002, 0.01, 0.05, 0.25, 0.6, 0.8, 0.95]
