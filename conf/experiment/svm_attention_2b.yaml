# Otarbay and Kyzyrkanov 2025 on 2b: left against right hand, leaving one subject out
defaults: {experiment: svm_attention_2a, data: bci2b}
paper:
  source: Otarbay and Kyzyrkanov 2025
  data: [bci2b, bci2b_mat]
  protocol: loso
  classes: 2
  accuracy: {svm_attention: 81.47, svm_cnn_attention: 80.91, svm_transformer: 80.41, svm_multihead: 61.03}
  difference: >-
    The paper drops loud trials from all its data; here, only from training. It gives no learning
    rate or epochs. Its last table has 90.48 for the same network.
