# Chen et al. 2025, table 7: preprocessing; add data=
defaults: {experiment: cnn_lstm_attention_loso}
sweep:
  rows:
    band-pass, CSP and z-score: {preprocess: [bandpass, csp, zscore]}
    raw: {preprocess: none}
    band-pass: {preprocess: bandpass}
    CSP: {preprocess: csp}
    band-pass and z-score: {preprocess: [bandpass, zscore]}
