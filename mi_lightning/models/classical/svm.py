from typing import Any, Literal

import numpy as np

from mi_lightning.config.section import Count, Fraction, Positive, Rate, Some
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
        features: Some[Feature] = ["csp"],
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

    def estimator(self, z: np.ndarray, y: np.ndarray, seed: int) -> Any:
        from sklearn.calibration import CalibratedClassifierCV
        from sklearn.multiclass import OneVsRestClassifier
        from sklearn.svm import SVC

        gamma = self.gamma or 1 / (z.shape[1] * z.var())
        machines = OneVsRestClassifier(SVC(kernel=self.kernel, C=self.c, gamma=gamma))
        # These folds are not shuffled, so windows of one trial mostly stay together.
        folds = min(5, int(np.bincount(y).min()))
        return CalibratedClassifierCV(machines, method="sigmoid", cv=folds, ensemble=False)

    def as_arrays(self, fitted: Any, z: np.ndarray) -> Classifier:
        return RadialSvm.of(fitted, z) if self.kernel == "rbf" else LinearSvm.of(fitted)
