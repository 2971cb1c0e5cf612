# The Attention-BiLSTM paper on 2a: five stratified 40/20/40 splits
defaults:
  data: bci2a
  model: attention_bilstm
  preprocess: [bandpass, zscore]
  protocol: within_session_40_20_40
  augment: []
data: {tmin: 0.5, tmax: 4.5}
preprocess: {bandpass: {order: 5}}
optim: {lr: 1.0e-3, batch_size: 36, schedule: cosine}  # The excerpt of the paper gives none of these.
trainer: {max_epochs: 100}
paper:
  source: The Attention-BiLSTM paper
  data: [bci2a, bci2a_mat]
  protocol: within_session
  subjects: 9
  trials: 5184
  test_sessions: [1, 2]
  classes: 4
  accuracy: {attention_bilstm: 91.2}
  difference: >-
    It does not say whether its splits pool sessions or subjects, nor give sizes or training
    settings. Here, each session is split on its own. No independent result comes near its figure.
