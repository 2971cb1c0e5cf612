# Try three weights of the adversarial loss; add data= and model=
defaults: {experiment: plain, objective: [adversarial]}
sweep:
  sampler: grid
  pruner: none
  space:
    objective.adversarial.weight: [0.1, 0.5, 0.9]
