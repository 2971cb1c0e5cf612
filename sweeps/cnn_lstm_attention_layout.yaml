# Chen et al. 2025: the attention's heads, depth and place; add data=
defaults: {experiment: cnn_lstm_attention_loso}
sweep:
  rows:
    8 heads, 1 block, after the LSTM: {}
    1 head(s): {model.heads: 1}
    2 head(s): {model.heads: 2}
    4 head(s): {model.heads: 4}
    6 head(s): {model.heads: 6}
    12 head(s): {model.heads: 12}
    16 head(s): {model.heads: 16}
    20 head(s): {model.heads: 20}
    heads of 16: {model.head_size: 16}
    heads of 64: {model.head_size: 64}
    heads of 128: {model.head_size: 128}
    2 blocks: {model.depth: 2}
    3 blocks: {model.depth: 3}
    4 blocks: {model.depth: 4}
    after the CNN: {model.placement: after_cnn}
    in both places: {model.placement: both}
    between LSTMs: {model.placement: between_lstms, model.lstm_layers: 2}
    no second pool: {model.second_pool: 1}  # This leaves 125 time steps of 1000 samples.
