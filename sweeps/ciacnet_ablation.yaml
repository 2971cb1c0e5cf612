# Liao et al. 2025, table 5: CIACNet without each of its blocks
defaults: {experiment: ciacnet_2a}
sweep:
  rows:
    CIACNet: {}
    no CV2: {model.wide_filters: 0}
    no IAT: {model.attention: none}
    no CV2 or IAT: {model.wide_filters: 0, model.attention: none}
    no TC: {model.tcn_depth: 0}
    no CV2 or TC: {model.wide_filters: 0, model.tcn_depth: 0}
    no IAT or TC: {model.attention: none, model.tcn_depth: 0}
    no CV2, IAT or TC: {model.wide_filters: 0, model.attention: none, model.tcn_depth: 0}
