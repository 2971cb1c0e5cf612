import numpy as np

from mi_lightning.config.section import Positive, Rate
from mi_lightning.data.covariances import signal_space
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

        estimator = LogisticRegression(C=self.c, max_iter=1000)
        if z.shape[1] < 4 * len(z) or not z.any():
            return Linear.of(estimator.fit(z, y))
        # The best weights lie in the span of the trials, which here has far fewer dimensions.
        span = signal_space(z @ z.T) @ z
        span /= np.linalg.norm(span, axis=1, keepdims=True)
        fitted = Linear.of(estimator.fit(z @ span.T, y))
        return Linear(span.T @ fitted.weights, fitted.bias)
