"""Pickles small fitted classifiers, for later releases to be tested on. Run it with a release:

PYTHONPATH=RELEASE python tests/compatibility/write_classifiers.py classifiers-N.zip
"""

import pickle
import sys
import zipfile

import numpy as np

import mi_lightning as mi

X = np.random.default_rng(0).normal(0, 10, (8, 3, 512))
SMALL_CNN_LSTM = "model.hidden=4 model.heads=2 model.head_size=2 model.dense=4"
SMALL_SVM = f"{SMALL_CNN_LSTM} model.layers=2 model.widths=[2,4]"
MODELS = {
    "eegnet": "",
    "tcnet_fusion": "",
    "log_power": "",
    "shallow": "",
    "attention_bilstm": "model.hidden=4",
    "cnn_lstm": SMALL_CNN_LSTM,
    "cnn_lstm_attention": SMALL_CNN_LSTM,
    "svm_attention": SMALL_SVM,
    "svm_cnn_lstm": SMALL_SVM,
    "svm_transformer": SMALL_SVM,
    "csp_lda": "preprocess=[standard,align]",
    "tangent_space": "",
    "svm": "",
}

if __name__ == "__main__":
    with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED) as archive:
        for model, overrides in MODELS.items():
            classifier = mi.Classifier(model, 128, max_epochs=1, overrides=overrides.split())
            classifier.fit(X, np.arange(len(X)) % 2)
            archive.writestr(model, pickle.dumps((classifier, classifier.predict_proba(X))))
