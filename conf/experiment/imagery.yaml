# Start here: mu and beta rhythms from 0.5 s after the cue, with causal alignment of each session
# docs/results.md says how this recipe was chosen.
defaults:
  experiment: plain
  model: ensemble
  preprocess: [bandpass, align_causal]
  augment: [sr, mirror]
  pretrain: pooled
  adapt: causal
name: imagery
earliest_tmin: 0.5
preprocess: {bandpass: {low: 8, high: 30}, align_causal: {floor: 0.1, split: 15}}
model:
  members: [band_power, log_power]
  repeats: 1
pretrain: {epochs: 60, lr_scale: 0.5}
optim: {lr: 3.0e-3}
trainer:
  max_epochs: 20
  limit_train_batches: 16  # With this limit, a fit on many people takes no longer than one on a few.
