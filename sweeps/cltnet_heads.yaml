# Gu et al. 2025, table 3: the number of attention heads
defaults: {experiment: cltnet_2a}
model: {head_size: 16}
sweep:
  rows:
    2 heads: {model.heads: 2}
    4 heads: {model.heads: 4}
    8 heads: {model.heads: 8}
    16 heads: {model.heads: 16}
