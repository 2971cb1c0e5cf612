# Three aligned networks, pre-trained on all subjects; docs/results.md has what that gains
defaults: {model: ensemble, preprocess: [standard, align], pretrain: pooled}
name: recommended
model:
  members: [tcnet_fusion, {name: cltnet, depth: 2}, eegnet]
  repeats: 1
pretrain: {epochs: 30, lr_scale: 0.5}
optim: {lr: 3.0e-3}
trainer: {max_epochs: 20}
