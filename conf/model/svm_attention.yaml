# SVM-enhanced attention (Otarbay and Kyzyrkanov 2025): a CNN, a BiLSTM and margin-trained attention
name: svm_attention
layers: 5 # convolutions; each halves the length
widths: null # a list, or null for 2, 3, 4... times the number of channels
kernel: 24 # samples; the paper tries 8, 24 and 40
electrode_kernel: null # null makes electrodes the depth; 3 gives the paper's K(3, n) CNNs
dropout: 0.1
lstm_layers: 1 # 0 removes the LSTM
hidden: 128 # in each direction; the paper has 256 for 2a and 2b
depth: 0 # Transformer layers
attention: svm # or multihead, none
heads: 4
head_size: 16
margin_weight: 1.0 # of the SVM's loss, beside the cross-entropy
margin_c: 1.0 # the SVM's C
dense: 64 # units in the head; 0 for none
activation: abs_tanh # after them: |x| tanh(x), or relu
head_dropout: 0.5
