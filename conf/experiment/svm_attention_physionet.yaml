# Otarbay and Kyzyrkanov 2025 on PhysioNet: left against right hand, leaving one subject out
defaults: {experiment: svm_attention_2a, data: physionet}
data: {events: {left_hand: 2, right_hand: 3}}
model: {hidden: 128}
optim: {lr: 1.0e-4}  # With this many channels, the network does not learn at 1e-3.
paper:
  source: Otarbay and Kyzyrkanov 2025
  data: [physionet]
  protocol: loso
  subjects: 109
  baselines: [model.activation=relu]
  classes: 2
  # Another row of its table repeats Weibo2014's, cell for cell, and is left out.
  accuracy: {svm_attention: 86.47, svm_transformer: 73.81, svm_multihead: 83.08}
  difference: >-
    The paper drops loud trials from all its data; here, only from training. It gives no learning
    rate or epochs. Its table lists only nine of the 109 subjects. Its network has 1.2 million
    weights, and this one 7.5 million.
