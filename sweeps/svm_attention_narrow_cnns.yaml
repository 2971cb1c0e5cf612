# Otarbay and Kyzyrkanov 2025, tables 6 and 7: plain CNNs on many channels
defaults: {experiment: svm_attention_weibo2014}
model: {electrode_kernel: 3, lstm_layers: 0, attention: none}
optim: {lr: 1.0e-3}  # Only the recipe's own wide convolutions need its lower rate.
sweep:
  rows:
    C[16, 8] K(3, 8): {model.widths: [16, 8], model.layers: 2, model.kernel: 8}
    C[32, 16, 8] K(3, 8): {model.widths: [32, 16, 8], model.layers: 3, model.kernel: 8}
    C[64, 32, 16, 8] K(3, 8): {model.widths: [64, 32, 16, 8], model.layers: 4, model.kernel: 8}
    C[8, 16] K(3, 8): {model.widths: [8, 16], model.layers: 2, model.kernel: 8}
    C[8, 16, 32] K(3, 8): {model.widths: [8, 16, 32], model.layers: 3, model.kernel: 8}
    C[8, 16, 32, 64] K(3, 8): {model.widths: [8, 16, 32, 64], model.layers: 4, model.kernel: 8}
    C[16, 8] K(3, 24): {model.widths: [16, 8], model.layers: 2, model.kernel: 24}
    C[32, 16, 8] K(3, 24): {model.widths: [32, 16, 8], model.layers: 3, model.kernel: 24}
    C[64, 32, 16, 8] K(3, 24): {model.widths: [64, 32, 16, 8], model.layers: 4, model.kernel: 24}
    C[8, 16] K(3, 24): {model.widths: [8, 16], model.layers: 2, model.kernel: 24}
    C[8, 16, 32] K(3, 24): {model.widths: [8, 16, 32], model.layers: 3, model.kernel: 24}
    C[8, 16, 32, 64] K(3, 24): {model.widths: [8, 16, 32, 64], model.layers: 4, model.kernel: 24}
