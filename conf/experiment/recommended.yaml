# Three small networks, pre-trained on all subjects; it also uses eye movements and cue responses
# docs/audit.md says how much those add to its score, and docs/results.md how it was chosen.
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
