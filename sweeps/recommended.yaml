# The last choices of `experiment=recommended`, for one of its networks, on held-out runs; add data=
defaults: {experiment: recommended}
model: {members: [compact]}
sweep:
  sampler: grid
  pruner: none
  space:
    preprocess.bandpass.low: [0.5, 1]
    augment: [[sr], [sr, mirror]]
