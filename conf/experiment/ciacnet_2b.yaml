# Liao et al. 2025 on 2b, by subject: sessions 1-3 train and 4-5 test
defaults: {experiment: ciacnet_2a, data: bci2b}
data: {tmin: -0.5}
paper:
  source: Liao et al. 2025
  data: [bci2b, bci2b_mat]
  protocol: cross_session
  subjects: 9
  trials: 6520
  test_sessions: [4, 5]
  runs: 10
  baselines: [objective=none]
  classes: 2
  accuracy: {ciacnet: 90.05, eegnet_pool8: 87.50, tcnet_fusion: 87.84, atcnet: 88.33, tbtsctnet: 88.27}
  difference: >-
    The paper keeps each subject's best of ten runs and describes no validation set apart from the
    test sessions. Here, 20% of the training trials choose the epoch, and seeds are averaged.
