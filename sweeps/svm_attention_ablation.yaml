# Otarbay and Kyzyrkanov 2025, table 8: from CNN-LSTM to margin-trained attention
defaults: {experiment: svm_attention_2a}
sweep:
  rows:
    SVM-enhanced attention: {}
    CNN and LSTM: {model.attention: none}
    multi-head attention: {model.attention: multihead}
    Transformer: {model: svm_transformer, model.activation: relu}
