# Try three learning rates, for any network; add data= and model=
defaults: {experiment: plain}
sweep:
  sampler: grid
  pruner: none
  space:
    optim.lr: [3.0e-4, 1.5e-3, 7.5e-3]
