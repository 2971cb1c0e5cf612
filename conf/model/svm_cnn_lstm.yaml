# svm_attention's CNN and BiLSTM, with no attention
extends: svm_attention
attention: none
