# Chen et al. 2025, split 70/20/10 by subject; their data is private, so add data=
defaults:
  model: cnn_lstm_attention
  # ICA comes before the band-pass, which would remove the slow power that marks an artefact.
  preprocess: [highpass, bad_channels, ica, bandpass, csp, zscore]
  protocol: subject_split
  objective: [center, mixup, penalty]
  augment: [shift, scale, noise]
preprocess: {highpass: {low: 1}, bad_channels: {kurtosis: 10, deviations: 5}}
# The paper sums its loss over a batch of 32, while we take the mean. So the penalties and the
# limit on the gradient are 1/32 of the paper's numbers.
objective: {penalty: {weight: 0.03125, attention: 1.0e-3}}
optim:
  lr: 1.0e-3
  batch_size: 32
  schedule: warm_restarts
  period: 50
  min_lr: 1.0e-6
  class_weights: true
  attention_grad_scale: 0.5
trainer: {max_epochs: 200, gradient_clip_val: 0.03125}
