# svm_attention with plain multi-head attention and no margin
extends: svm_attention
attention: multihead
