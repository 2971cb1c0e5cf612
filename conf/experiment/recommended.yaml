# Three small networks, pre-trained on all subjects' aligned trials. It also reads the eyes and the
# response to the cue; docs/results.md has how much, and how it was chosen.
defaults:
  experiment: plain
  model: ensemble
  preprocess: [standard, align]
  augment: [sr, mirror]
  pretrain: pooled
name: recommended
preprocess: {bandpass: {low: 0.5}, align: {floor: 0.1}}
model:
  members: [compact, compact, log_power]
  repeats: 1
pretrain: {epochs: 60, lr_scale: 0.5}
optim: {lr: 3.0e-3}
trainer: {max_epochs: 20}
