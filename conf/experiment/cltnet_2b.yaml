# Gu et al. 2025 on 2b, by subject: sessions 1-3 train and 4-5 test
defaults: {experiment: cltnet_2a, data: bci2b}
paper:
  source: Gu et al. 2025
  data: [bci2b, bci2b_mat]
  protocol: cross_session
  subjects: 9
  trials: 6520
  test_sessions: [4, 5]
  classes: 2
  accuracy: {cltnet: 87.11, eegnet_pool8: 86.17, shallow: 84.79, conformer: 84.69, ctnet: 86.88}
  difference: The paper does not say which epoch it scores; here, validation loss chooses it.
