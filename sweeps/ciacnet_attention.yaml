# Liao et al. 2025, table 6: other kinds of attention
defaults: {experiment: ciacnet_2a}
sweep:
  rows:
    improved CBAM: {}
    CBAM: {model.attention: cbam}
    SE: {model.attention: se}
    multi-head: {model.attention: multihead}
