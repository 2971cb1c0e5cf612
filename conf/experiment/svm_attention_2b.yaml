# Otarbay and Kyzyrkanov 2025 on 2b: left against right hand, leaving one subject out
defaults: {experiment: svm_attention_2a, data: bci2b}
paper:
  source: Otarbay and Kyzyrkanov 2025
  data: [bci2b, bci2b_mat]
  protocol: loso
  subjects: 9
  trials: 6520
  test_sessions: [1, 2, 3, 4, 5]
  baselines: [model.hidden=256, model.activation=relu]
  classes: 2
  # Two more rows of its table repeat those for 2a, cell for cell, and are left out.
  accuracy: {svm_attention: 81.47, svm_transformer: 80.41}
  difference: >-
    The paper drops loud trials from all its data; here, only from training. It gives no learning
    rate or epochs. Its last table has 90.48 for the same network.
