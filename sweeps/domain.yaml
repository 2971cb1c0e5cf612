# Try three weights of the domain-adversarial loss; add data= and model=
defaults: {experiment: plain, objective: [domain], protocol: loso}
sweep:
  sampler: grid
  pruner: none
  space:
    objective.domain.weight: [0.01, 0.1, 1]
