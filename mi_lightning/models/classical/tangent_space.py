"""This module defines the Riemannian baseline, which classifies each trial's covariance."""

import numpy as np

from mi_lightning.config.section import Positive, Rate
from mi_lightning.data.covariances import signal_space
from mi_lightning.models.classical.classifiers import FittedClassifier, LinearClassifier
from mi_lightning.models.classical.features import make_features
from mi_lightning.models.classical.method import Band, Method

# With at least this many features for each trial, the fit is done in a smaller space.
_MIN_FEATURES_PER_TRIAL_TO_PROJECT = 4


class TangentSpace(Method):
    """Covariances in the tangent space at their Riemannian mean, and logistic regression.

    Each trial's covariance becomes a vector that says how it differs from the mean of the training
    trials. `riemann.py` explains the geometry.

    Args:
        sfreq: The sampling rate of the trials, in Hz.
        band: The [low, high] edges of the frequency band, in Hz.
        shrinkage: How far each trial's covariance is moved towards a multiple of the identity, from
            0 to 1.
        c: The logistic regression's C. A lower value regularises more strongly.
    """

    # Scaling each feature by itself would distort the Riemannian distances.
    reduces_features = False

    def __init__(
        self, sfreq: float, band: Band = [8, 30], shrinkage: Rate = 0.01, c: Positive = 1.0
    ) -> None:
        super().__init__(make_features(["tangent"], [band], sfreq, shrinkage=shrinkage))
        self.c = c

    def fit_classifier(self, z: np.ndarray, y: np.ndarray, seed: int) -> FittedClassifier:
        """Fit a logistic regression to the tangent vectors `z` (trial, feature)."""
        from sklearn.linear_model import LogisticRegression

        estimator = LogisticRegression(C=self.c, max_iter=1000)
        n_trials, n_features = z.shape
        if n_features < _MIN_FEATURES_PER_TRIAL_TO_PROJECT * n_trials or not z.any():
            return LinearClassifier.from_sklearn(estimator.fit(z, y))
        # With far more features than trials, it is faster to fit in the small subspace that the
        # training vectors span. That loses nothing, because the best weights lie in that subspace.
        basis = _orthonormal_basis_of_rows(z)  # (direction, feature)
        fitted = LinearClassifier.from_sklearn(estimator.fit(z @ basis.T, y))
        weight_of_each_feature = basis.T @ fitted.weights
        return LinearClassifier(weight_of_each_feature, fitted.bias)


def _orthonormal_basis_of_rows(z: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span the same subspace as the rows of `z`.

    They are the right singular vectors of `z`, computed from the small matrix `z @ z.T`.
    """
    # `signal_space` returns the eigenvectors whose eigenvalue is not 0, as rows.
    left_singular_vectors = signal_space(z @ z.T)
    basis = left_singular_vectors @ z
    basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    return basis
