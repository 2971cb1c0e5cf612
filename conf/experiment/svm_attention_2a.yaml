# Otarbay and Kyzyrkanov 2025 on 2a: left against right hand, leaving one subject out
defaults:
  {data: bci2a, model: svm_attention, preprocess: [highpass, bad_channels, reject], protocol: loso, augment: [], optim: adamw}
data: {events: {left_hand: 1, right_hand: 2}}
model: {hidden: 256, activation: relu}  # The paper uses abs_tanh only within subjects.
protocol: {val_fraction: 0.15}
optim: {lr: 1.0e-3, batch_size: 36, schedule: cosine, patience: 20}
trainer: {max_epochs: 100}
paper:
  source: Otarbay and Kyzyrkanov 2025
  data: [bci2a, bci2a_mat]
  protocol: loso
  subjects: 9
  trials: 2592
  test_sessions: [1, 2]
  baselines: [model.hidden=256, model.activation=relu]
  classes: 2
  accuracy: {svm_attention: 77.43, svm_cnn_attention: 80.91, svm_transformer: 59.77, svm_multihead: 61.03}
  difference: >-
    The paper drops loud trials from all its data; here, only from training. It gives no learning
    rate or epochs. Its last table has 83.33 for the same network.
