# For any classical model, a search of the size that `learning_rate` gives a network; add data= and model=
defaults: {model: csp_lda}
sweep:
  sampler: grid
  pruner: none
  space:
    model.shrinkage: [0.01, 0.05, 0.25]
