# Try three amounts of shrinkage, for any classical model; add data= and model=
# This gives a classical model a search of the same size as `learning_rate` gives a network.
defaults: {model: csp_lda}
sweep:
  sampler: grid
  pruner: none
  space:
    model.shrinkage: [0.01, 0.05, 0.25]
