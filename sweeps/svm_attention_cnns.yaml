# Otarbay and Kyzyrkanov 2025, tables 4 and 5: plain CNNs by width and kernel
defaults: {experiment: svm_attention_2a}
model: {electrode_kernel: 3, lstm_layers: 0, attention: none}
sweep:
  rows:
    C[24, 12] K(3, 8): {model.widths: [24, 12], model.layers: 2, model.kernel: 8}
    C[48, 24, 12] K(3, 8): {model.widths: [48, 24, 12], model.layers: 3, model.kernel: 8}
    C[96, 48, 24, 12] K(3, 8): {model.widths: [96, 48, 24, 12], model.layers: 4, model.kernel: 8}
    C[12, 24] K(3, 8): {model.widths: [12, 24], model.layers: 2, model.kernel: 8}
    C[12, 24, 48] K(3, 8): {model.widths: [12, 24, 48], model.layers: 3, model.kernel: 8}
    C[12, 24, 48, 96] K(3, 8): {model.widths: [12, 24, 48, 96], model.layers: 4, model.kernel: 8}
    C[24, 12] K(3, 24): {model.widths: [24, 12], model.layers: 2, model.kernel: 24}
    C[48, 24, 12] K(3, 24): {model.widths: [48, 24, 12], model.layers: 3, model.kernel: 24}
    C[96, 48, 24, 12] K(3, 24): {model.widths: [96, 48, 24, 12], model.layers: 4, model.kernel: 24}
    C[12, 24] K(3, 24): {model.widths: [12, 24], model.layers: 2, model.kernel: 24}
    C[12, 24, 48] K(3, 24): {model.widths: [12, 24, 48], model.layers: 3, model.kernel: 24}
    C[12, 24, 48, 96] K(3, 24): {model.widths: [12, 24, 48, 96], model.layers: 4, model.kernel: 24}
