# An earlier `recommended`, with three larger networks at several times the cost
defaults: {experiment: plain, model: ensemble, preprocess: [standard, align], pretrain: pooled}
name: recommended_v1
preprocess: {align: {floor: 0.1}}
model:
  members: [atcnet, tcnet_fusion, {name: cltnet, lstm_layers: 0, depth: 0}]
  repeats: 1
pretrain: {epochs: 60, lr_scale: 0.5}
optim: {lr: 3.0e-3}
trainer: {max_epochs: 20}
