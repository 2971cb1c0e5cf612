# A simple baseline that the built-in searches start from: EEGNet, Adam with cosine decay, and S&R
defaults: {model: eegnet, preprocess: standard, objective: [], augment: [sr], optim: adam, pretrain: none}
optim: {lr: 1.0e-3, batch_size: 36, schedule: cosine}
trainer: {max_epochs: 100}
