"""This module defines a support vector machine (SVM) that classifies hand-designed features."""

from typing import Any, Literal

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit, log_expit

from mi_lightning.config.section import Count, DistinctList, Fraction, Positive, Rate
from mi_lightning.errors import UserError
from mi_lightning.models.classical.classifiers import FittedClassifier, LinearSvm, RadialSvm
from mi_lightning.models.classical.features import Feature, make_features
from mi_lightning.models.classical.method import Bands, Method

_MAX_CALIBRATION_FOLDS = 5
_MAX_NEWTON_STEPS = 100


class Svm(Method):
    """A support vector machine on any mix of classical features.

    For each class, one binary SVM separates that class from all the others. Platt's method turns
    the scores of these SVMs into probabilities.

    Args:
        sfreq: The sampling rate of the trials, in Hz.
        features: The names of the features to compute. docs/classical.md describes each.
        bands: The [low, high] edges of each frequency band, in Hz.
        pairs: The number of pairs of CSP filters in each band, for the csp feature. None means 2.
        shrinkage: How far the csp and tangent features move covariances towards a multiple of the
            identity, from 0 to 1. None means 0.05.
        baseline: The length of the erd feature's reference period at the start of a trial, in
            seconds. None means 0.5.
        select: The number of features to keep, by mutual information with the class. None keeps
            all.
        pca: The share of the variance that principal components must keep, after the selection.
            None means no PCA.
        kernel: "linear", or "rbf" for the radial basis function.
        c: The SVM's C. A lower value regularises more strongly.
        gamma: The rbf kernel's parameter in exp(-gamma * squared distance). None means 1 / (the
            number of features x their variance).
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
        chosen = make_features(
            features, bands, sfreq, pairs=pairs, shrinkage=shrinkage, baseline=baseline
        )
        super().__init__(chosen, select, pca)
        if gamma and kernel == "linear":
            raise UserError(
                "model.gamma has no effect with kernel=linear. "
                "Set model.kernel=rbf, or remove model.gamma."
            )
        self.kernel = kernel
        self.c = c
        self.gamma = gamma

    def fit_classifier(self, z: np.ndarray, y: np.ndarray, seed: int) -> FittedClassifier:
        """Fit a binary SVM for each class against the others, and calibrate its probabilities.

        The calibration uses cross-validated scores. The result equals that of
        `CalibratedClassifierCV(OneVsRestClassifier(SVC()), ensemble=False)`. Those scikit-learn
        wrappers are not used, because on a few dozen trials they need twice as much time as the
        SVMs themselves.
        """
        from sklearn.model_selection import StratifiedKFold
        from sklearn.svm import SVC

        gamma = float(self.gamma or 1 / (z.shape[1] * z.var()))

        def fit_binary_svm(features: np.ndarray, is_positive: np.ndarray) -> Any:
            return SVC(kernel=self.kernel, C=self.c, gamma=gamma).fit(features, is_positive)

        class_counts = np.bincount(y)
        n_classes = len(class_counts)
        n_folds = min(_MAX_CALIBRATION_FOLDS, int(class_counts.min()))
        # These folds are not shuffled, so the windows of one trial mostly stay together.
        folds = list(StratifiedKFold(n_folds).split(z, y))
        positive_classes = [1] if n_classes == 2 else range(n_classes)

        machines, sigmoids = [], []
        for label in positive_classes:
            is_positive = y == label
            held_out_scores = np.empty(len(y))
            for train, test in folds:
                machine = fit_binary_svm(z[train], is_positive[train])
                held_out_scores[test] = _decision_function(machine, z[test])
            machines.append(fit_binary_svm(z, is_positive))
            sigmoids.append(fit_sigmoid(held_out_scores, is_positive))
        slopes, shifts = np.transpose(sigmoids)
        if self.kernel == "rbf":
            return RadialSvm.from_sklearn(machines, slopes, shifts, z)
        return LinearSvm.from_sklearn(machines, slopes, shifts)


def _decision_function(machine: Any, z: np.ndarray) -> np.ndarray:
    """Return a fitted binary SVC's scores (trial,) for features (trial, feature).

    `SVC.decision_function` returns the same scores, but is much slower because it checks its input.
    """
    vectors = machine.support_vectors_
    if machine.kernel == "linear":
        kernel = z @ vectors.T
    else:
        kernel = np.exp(-machine.gamma * cdist(z, vectors, "sqeuclidean"))
    return kernel @ machine.dual_coef_[0] + machine.intercept_[0]


def fit_sigmoid(scores: np.ndarray, is_positive: np.ndarray) -> np.ndarray:
    """Fit Platt's calibration, which is a logistic regression on one score, by Newton's method.

    Args:
        scores: The scores of one binary SVM, for trials that were not used to fit it, (trial,).
        is_positive: Whether each trial belongs to the class that this SVM detects, (trial,).

    Returns:
        The array [slope, shift], such that `slope * score + shift` is the log-odds of the class.
    """
    n_positive, n_negative = is_positive.sum(), (~is_positive).sum()
    # Targets just inside 0 and 1 keep the slope finite when the scores separate the classes.
    targets = np.where(is_positive, (n_positive + 1) / (n_positive + 2), 1 / (n_negative + 2))
    inputs = np.column_stack([scores, np.ones(len(scores))])

    def cross_entropy(weights: np.ndarray) -> float:
        logits = inputs @ weights
        return -(targets @ log_expit(logits) + (1 - targets) @ log_expit(-logits))

    weights = np.array([0, np.log((n_positive + 1) / (n_negative + 1))])
    for _ in range(_MAX_NEWTON_STEPS):
        probabilities = expit(inputs @ weights)
        gradient = inputs.T @ (probabilities - targets)
        hessian = inputs.T * (probabilities * (1 - probabilities)) @ inputs
        step = np.linalg.lstsq(hessian, gradient)[0]
        if gradient @ step < 1e-12:  # The loss can hardly fall any further.
            break
        while cross_entropy(weights - step) > cross_entropy(weights):
            step /= 2
        weights = weights - step
    return weights
