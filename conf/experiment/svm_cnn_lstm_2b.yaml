# Otarbay and Kyzyrkanov 2025 on 2b: their CNN-LSTM by subject, split 70/15/15
defaults: {experiment: svm_attention_2b, model: svm_cnn_lstm, protocol: within_subject}
protocol: {n_splits: 1, val_fraction: 0.15, test_fraction: 0.15}
model: {hidden: 256}
