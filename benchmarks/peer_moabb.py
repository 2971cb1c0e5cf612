"""MOABB's side of `race.py`: MNE_DATA_FOLDER MODEL... Prints each model's mean accuracy.

Its cache and results go in the working folder. The pipelines are its own benchmark's.
"""

import os
import sys

os.environ |= {"MNE_DATA": sys.argv[1], "MOABB_DOWNLOAD_PROVIDER": "upstream"}

from moabb.datasets import PhysionetMI
from moabb.evaluations import WithinSessionEvaluation
from moabb.paradigms import MotorImagery
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

STEPS = {
    "tangent_space": [TangentSpace(), LogisticRegression(max_iter=1000)],
    "csp_lda": [CSP(6), LinearDiscriminantAnalysis()],
    "csp_svm": [CSP(6), SVC(kernel="linear")],
}
models = sys.argv[2:]
dataset = PhysionetMI()
dataset.subject_list = [1, 5, 6, 7, 9, 10, 12, 14, 15, 17]
events = ["left_hand", "right_hand", "hands", "feet"]
cache = {"use": True, "save_array": True, "path": "cache"} if len(models) > 1 else None
results = WithinSessionEvaluation(
    MotorImagery(n_classes=4, events=events, fmin=8, fmax=30, tmax=4),
    [dataset],
    overwrite=True,
    hdf5_path=".",
    random_state=0,
    cache_config=cache,
).process({name: make_pipeline(Covariances("oas"), *STEPS[name]) for name in models})
scores = results.groupby("pipeline", observed=True)["score"].mean()
print(", ".join(f"{100 * scores[name]:.1f}" for name in models))
