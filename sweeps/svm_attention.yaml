# Search for SVM-enhanced attention's settings; add data=
defaults: {experiment: plain, model: svm_attention}
sweep:
  n_trials: 40
  space:
    optim.lr: {low: 2.0e-4, high: 1.0e-2, log: true}
    model.layers: [4, 5, 6]
    model.kernel: [8, 24, 40]
    model.hidden: [64, 128, 256]
    model.margin_c: {low: 0.1, high: 10.0, log: true}
