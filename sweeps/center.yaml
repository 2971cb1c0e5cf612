# Try three weights of the center loss; add data= and model=
defaults: {experiment: plain, objective: [center]}
sweep:
  sampler: grid
  pruner: none
  space:
    objective.center.weight: [0.001, 0.01, 0.1]
