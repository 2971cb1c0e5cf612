from typing import Any, Literal

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit, log_expit

from mi_lightning.config.section import Count, DistinctList, Fraction, Positive, Rate
from mi_lightning.errors import UserError
from mi_lightning.models.classical.classifiers import Classifier, LinearSvm, RadialSvm
from mi_lightning.models.classical.features import Feature, mix_of
from mi_lightning.models.classical.method import Bands, Method


class Svm(Method):
    """A support vector machine on any mix of classical features.

    Args:
        features, bands: Which features, in which bands of Hz.
        pairs, shrinkage, baseline: For csp, for csp and tangent, and for erd; see `Features`.
        select: Keep this many features, by mutual information with the class.
        pca: Then keep the principal components with this share of the variance.
        kernel, c: Lower `c` is more regularised.
        gamma: Of the rbf kernel; None is 1 / (the features' number times their variance).
    """

    def __init__(
        self,
        sfreq: float,
        features: DistinctList[Feature] = ["csp"],
        bands: Bands = [[8, 13], [13, 20], [20, 30]],
        pairs: Count | None = None,
        shrinkage: Rate | None = None,
        baseline: Positive | None = None,
        select: Count | None = None,
        pca: Fraction | None = None,
        kernel: Literal["rbf", "linear"] = "linear",
        c: Positive = 1.0,
        gamma: Positive | None = None,
    ) -> None:
        mix = mix_of(features, bands, sfreq, pairs=pairs, shrinkage=shrinkage, baseline=baseline)
        super().__init__(mix, select, pca)
        if gamma and kernel == "linear":
            raise UserError("model.gamma has no effect with kernel=linear.")
        self.kernel, self.c, self.gamma = kernel, c, gamma

    def fit_classifier(self, z: np.ndarray, y: np.ndarray, seed: int) -> Classifier:
        """A machine for each class against the rest, with Platt's sigmoid on held-out scores.

        This is scikit-learn's `CalibratedClassifierCV(OneVsRestClassifier(SVC()), ensemble=False)`.
        On a few dozen trials, those wrappers take twice as long as the machines do.
        """
        from sklearn.model_selection import StratifiedKFold
        from sklearn.svm import SVC

        gamma = float(self.gamma or 1 / (z.shape[1] * z.var()))

        def fit_machine(z: np.ndarray, is_own: np.ndarray) -> Any:
            return SVC(kernel=self.kernel, C=self.c, gamma=gamma).fit(z, is_own)

        counts = np.bincount(y)
        # These folds are not shuffled, so windows of one trial mostly stay together.
        folds = list(StratifiedKFold(min(5, int(counts.min()))).split(z, y))
        machines, sigmoids = [], []
        for label in [1] if len(counts) == 2 else range(len(counts)):
            is_own, scores = y == label, np.empty(len(y))
            for train, test in folds:
                scores[test] = _decision_function(fit_machine(z[train], is_own[train]), z[test])
            machines.append(fit_machine(z, is_own))
            sigmoids.append(fit_sigmoid(scores, is_own))
        slopes, shifts = np.transpose(sigmoids)
        if self.kernel == "rbf":
            return RadialSvm.of(machines, slopes, shifts, z)
        return LinearSvm.of(machines, slopes, shifts)


def _decision_function(machine: Any, z: np.ndarray) -> np.ndarray:
    """As the fitted SVC's own, whose checks of the input take far longer than this."""
    vectors = machine.support_vectors_
    if machine.kernel == "linear":
        kernel = z @ vectors.T
    else:
        kernel = np.exp(-machine.gamma * cdist(z, vectors, "sqeuclidean"))
    return kernel @ machine.dual_coef_[0] + machine.intercept_[0]


def fit_sigmoid(scores: np.ndarray, is_own: np.ndarray) -> np.ndarray:
    """Platt's slope and shift, which turn a score into log-odds, by Newton's method."""
    n_own, n_other = is_own.sum(), (~is_own).sum()
    # Targets just inside 0 and 1 keep the slope finite when the scores separate the classes.
    targets = np.where(is_own, (n_own + 1) / (n_own + 2), 1 / (n_other + 2))
    inputs = np.column_stack([scores, np.ones(len(scores))])

    def loss(weights: np.ndarray) -> float:
        logits = inputs @ weights
        return -(targets @ log_expit(logits) + (1 - targets) @ log_expit(-logits))

    weights = np.array([0, np.log((n_own + 1) / (n_other + 1))])
    for _ in range(100):
        shares = expit(inputs @ weights)
        gradient = inputs.T @ (shares - targets)
        step = np.linalg.lstsq(inputs.T * (shares * (1 - shares)) @ inputs, gradient)[0]
        if gradient @ step < 1e-12:
            break
        while loss(weights - step) > loss(weights):
            step /= 2
        weights = weights - step
    return weights
