# Liao et al. 2025 on 2a, by subject: session 1 trains and session 2 tests
defaults:
  {data: bci2a, model: ciacnet, preprocess: zscore, protocol: cross_session, augment: [], objective: [penalty]}
data: {tmin: -0.5}  # The paper's 140 steps after pooling by 8 imply trials of 4.5 s.
protocol: {val_fraction: 0.2}
objective: {penalty: {l1: 0}}  # The paper has a ridge penalty, but does not give its weight.
optim: {lr: 1.0e-3, batch_size: 64, schedule: plateau, min_lr: 1.0e-4, select: accuracy, patience: 300}
trainer: {max_epochs: 1000}
paper:
  source: Liao et al. 2025
  data: [bci2a, bci2a_mat]
  protocol: cross_session
  subjects: 9
  trials: 5184
  test_sessions: [2]
  runs: 10
  baselines: [objective=none]
  classes: 4
  accuracy: {ciacnet: 85.15, eegnet_pool8: 76.77, tcnet_fusion: 77.20, atcnet: 83.18, tbtsctnet: 81.63}
  difference: >-
    The paper keeps each subject's best of ten runs and describes no validation set apart from the
    test session. Here, 20% of the training trials choose the epoch, and seeds are averaged.
