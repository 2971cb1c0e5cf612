# Otarbay and Kyzyrkanov 2025 on Weibo2014: left against right hand, leaving one subject out
defaults: {experiment: svm_attention_2a, data: weibo2014}
data: {events: {left_hand: 1, right_hand: 2}}
model: {hidden: 128}
optim: {lr: 1.0e-4}  # With this many channels, the network does not learn at 1e-3.
paper:
  source: Otarbay and Kyzyrkanov 2025
  data: [weibo2014]
  protocol: loso
  subjects: 10
  baselines: [model.activation=relu]
  classes: 2
  accuracy: {svm_attention: 75.88, svm_cnn_attention: 73.88, svm_transformer: 67.50, svm_multihead: 68.88}
  difference: >-
    The paper drops loud trials from all its data; here, only from training. It gives no learning
    rate or epochs.
