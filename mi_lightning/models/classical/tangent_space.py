import numpy as np

from mi_lightning.config.section import Positive, Rate
from mi_lightning.models.classical.classifiers import Classifier, Linear
from mi_lightning.models.classical.features import mix_of
from mi_lightning.models.classical.method import Band, Method


class TangentSpace(Method):
    """Covariances in the tangent space at their Riemannian mean, and logistic regression.

    Args:
        band: In Hz.
        shrinkage: Of each trial's covariance.
        c: Lower is more regularised.
    """

    reduces = False  # scaling each axis would distort Riemannian distances

    def __init__(
        self, sfreq: float, band: Band = [8, 30], shrinkage: Rate = 0.01, c: Positive = 1.0
    ) -> None:
        super().__init__(mix_of(["tangent"], [band], sfreq, shrinkage=shrinkage))
        self.c = c

    def fit_classifier(self, z: np.ndarray, y: np.ndarray, seed: int) -> Classifier:
        from sklearn.linear_model import LogisticRegression

        return Linear.of(LogisticRegression(C=self.c, max_iter=1000).fit(z, y))
