"""This module corrects predictions for slow drift during an EEG session (setting `adapt=causal`).

Each trial's logits are corrected from the session's earlier trials. No labels are used.
"""

from collections import deque

import numpy as np
from scipy.special import softmax

from mi_lightning.config.adapt import Adapt
from mi_lightning.data.covariances import covariances, from_eigh, log_eigh, shrink

_LEAST_PROBABILITY = 1e-6  # A random forest gives zeros, which have no logarithm.
_RIDGE = 5  # The ridge penalty weighs as much as this many trials, for a feature of usual variance.
_SHRINKAGE = 0.01


class SessionAdapter:
    """Correct the predictions for an EEG session's trials, using that session's earlier trials.

    Args:
        settings: The `adapt` section of the config.
    """

    def __init__(self, settings: Adapt) -> None:
        self.settings = settings
        self._earlier_trials: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=settings.memory)

    def correct(self, x: np.ndarray, probabilities: np.ndarray, keep: bool = True) -> np.ndarray:
        """Return one trial's corrected class probabilities.

        Args:
            x: The preprocessed trial, as (channel, time).
            probabilities: The model's probability for each class.
            keep: Whether to remember this trial for the correction of later ones.
        """
        if not np.isfinite(probabilities).all():  # The caller reports this.
            return probabilities
        logits = np.log(np.maximum(probabilities, _LEAST_PROBABILITY))
        trial = logits - logits.mean(), _log_covariance(x)
        if len(self._earlier_trials) > 1:
            probabilities = softmax(self._corrected_logits(*trial))
        if keep:
            self._earlier_trials.append(trial)
        return probabilities

    def _corrected_logits(self, logits: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Return one trial's logits after two corrections that use the session's earlier trials.

        First, a regression on the earlier trials predicts the logits from `features`, the trial's
        log-covariance. The logits are moved towards that prediction, which reduces noise. Second,
        the mean of the earlier logits is subtracted, which removes the session's drift towards one
        class. Both corrections grow stronger with the number of earlier trials.
        """
        earlier_logits, earlier_features = map(np.array, zip(*self._earlier_trials, strict=True))
        strength = len(earlier_logits) / (len(earlier_logits) + self.settings.prior)
        mean = earlier_logits.mean(axis=0)
        # The part of the logits that the regression cannot predict is mostly the model's noise.
        expected = mean + _regress(earlier_features, earlier_logits - mean, features)
        blended = logits + strength * self.settings.blend * (expected - logits)
        # A drift looks like a long stretch of one class, so the offset's size is limited.
        offset, spread = strength * mean, np.linalg.norm(earlier_logits.std(axis=0))
        size = np.linalg.norm(offset)
        if self.settings.limit is not None and size:
            offset *= min(self.settings.limit * spread / size, 1)
        return blended - offset


def _log_covariance(x: np.ndarray) -> np.ndarray:
    """Return the matrix logarithm of a trial's channel covariance, as a flat vector."""
    covariance = shrink(covariances(x[None])[0], _SHRINKAGE)
    return from_eigh(*log_eigh(covariance)).ravel()


def _regress(inputs: np.ndarray, targets: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Fit a ridge regression, and return its prediction for the features `new`.

    `inputs` is (trial, feature), and `targets` is (trial, class) with zero mean. The regression is
    solved in its dual form, because there may be many more features than trials.
    """
    centred = inputs - inputs.mean(axis=0)
    gram = centred @ centred.T
    n_channels = np.sqrt(len(new))
    n_distinct_features = n_channels * (n_channels + 1) / 2  # A covariance is symmetric.
    typical_variance = np.trace(gram) / len(inputs) / min(n_distinct_features, len(inputs))
    penalty = _RIDGE * typical_variance + 1e-12
    weights = np.linalg.solve(gram + penalty * np.eye(len(inputs)), targets)
    return centred @ (new - inputs.mean(axis=0)) @ weights
