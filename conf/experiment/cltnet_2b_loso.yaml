# Gu et al. 2025 on 2b, leaving one subject out
defaults: {experiment: cltnet_2a_loso, data: bci2b}
paper:
  source: Gu et al. 2025
  data: [bci2b, bci2b_mat]
  protocol: loso
  subjects: 9
  trials: 6520
  test_sessions: [1, 2, 3, 4, 5]
  baselines: [model.dropout=0.25]
  classes: 2
  accuracy: {cltnet: 76.26, eegnet_pool8: 77.22, shallow: 76.06, conformer: 72.89, ctnet: 77.29}
  difference: The paper does not say which epoch it scores; here, it is the last.
