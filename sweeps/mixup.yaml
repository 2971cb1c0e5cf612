# Try three strengths of mixup; add data= and model=
defaults: {experiment: plain, objective: [mixup]}
sweep:
  sampler: grid
  pruner: none
  space:
    objective.mixup.alpha: [0.1, 0.4, 1.6]
