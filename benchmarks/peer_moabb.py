"""MOABB's side of `race.py`: MNE_DATA_FOLDER MODEL... Prints each model's mean accuracy.

Its results go in the working folder. So does its cache, which a call with no model fills.
"""

import os
import sys
from pathlib import Path

os.environ |= {"MNE_DATA": sys.argv[1], "MOABB_DOWNLOAD_PROVIDER": "upstream"}

import numpy as np
from moabb.datasets import PhysionetMI
from moabb.evaluations import WithinSessionEvaluation
from moabb.paradigms import MotorImagery
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC


class CspAgainstRest(TransformerMixin, BaseEstimator):
    """Our method. pyriemann's own diagonalises all classes jointly, which takes far longer."""

    def fit(self, x, y):
        self.each_ = [CSP(6).fit(x, y == label) for label in np.unique(y)]
        return self

    def transform(self, x):
        return np.hstack([csp.transform(x) for csp in self.each_])


STEPS = {
    "tangent_space": [TangentSpace(), LogisticRegression(max_iter=1000)],
    "csp_lda": [CSP(6), LinearDiscriminantAnalysis()],
    "csp_svm": [CSP(6), SVC(kernel="linear")],
    "csp_lda_against_rest": [CspAgainstRest(), LinearDiscriminantAnalysis("lsqr", "auto")],
    "csp_svm_against_rest": [CspAgainstRest(), SVC(kernel="linear")],
}
models = sys.argv[2:]
dataset = PhysionetMI()
dataset.subject_list = [1, 5, 6, 7, 9, 10, 12, 14, 15, 17]
events = ["left_hand", "right_hand", "hands", "feet"]
paradigm = MotorImagery(n_classes=4, events=events, fmin=8, fmax=30, tmax=4)
cache = None
if not models or Path("cache").exists():
    cache = {"use": True, "save_array": True, "path": str(Path("cache").absolute())}
if not models:
    paradigm.get_data(dataset, cache_config=cache)
    sys.exit()
results = WithinSessionEvaluation(
    paradigm,
    [dataset],
    overwrite=True,
    hdf5_path=".",
    random_state=0,
    cache_config=cache,
).process({name: make_pipeline(Covariances("oas"), *STEPS[name]) for name in models})
scores = results.groupby("pipeline", observed=True)["score"].mean()
print(", ".join(f"{100 * scores[name]:.1f}" for name in models))
