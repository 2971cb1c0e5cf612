# Try the high-pass edge and the mirroring of `recommended`, on one of its networks; add data=
defaults: {experiment: recommended}
model: {members: [compact]}
sweep:
  sampler: grid
  pruner: none
  space:
    preprocess.bandpass.low: [0.5, 1]
    augment: [[sr], [sr, mirror]]
