# Gu et al. 2025 on 2a, leaving one subject out
defaults: {experiment: cltnet_2a, protocol: loso}
protocol: {val_fraction: 0}  # All eight other subjects train, so the last epoch is kept.
model: {dropout: 0.25}
optim: {batch_size: 512}
trainer: {max_epochs: 600}
paper:
  source: Gu et al. 2025
  data: [bci2a, bci2a_mat]
  protocol: loso
  subjects: 9
  trials: 5184
  test_sessions: [1, 2]
  baselines: [model.dropout=0.25]
  classes: 4
  accuracy: {cltnet: 58.28, eegnet_pool8: 58.11, shallow: 56.46, conformer: 54.76, ctnet: 58.15}
  difference: The paper does not say which epoch it scores; here, it is the last.
