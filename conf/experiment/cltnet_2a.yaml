# Gu et al. 2025 on 2a, by subject: session 1 trains and session 2 tests
defaults: {data: bci2a, model: cltnet, preprocess: zscore, protocol: cross_session, augment: [sr]}
protocol: {val_fraction: 0.3}
model: {head_size: 16}  # In the paper's table 3, the main result has two heads of size 16.
# The paper gives neither the S&R ratio nor Adam's betas. These are from CTNet's code; see docs/papers.md.
augment: {sr: {ratio: 3}}
optim: {lr: 1.0e-3, betas: [0.5, 0.999], batch_size: 72, schedule: constant}
trainer: {max_epochs: 1000}
paper:
  source: Gu et al. 2025
  data: [bci2a, bci2a_mat]
  protocol: cross_session
  subjects: 9
  trials: 5184
  test_sessions: [2]
  classes: 4
  accuracy: {cltnet: 83.02, eegnet_pool8: 78.27, shallow: 75.31, conformer: 73.34, ctnet: 79.86}
  difference: The paper does not say which epoch it scores; here, validation loss chooses it.
