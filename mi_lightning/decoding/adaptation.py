"""This module corrects predictions for slow drift during an EEG session (setting `adapt=causal`).

Each trial's logits are corrected from the session's earlier trials. No labels are used.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from mi_lightning.config.adapt import Adapt
from mi_lightning.data.covariances import covariances, from_eigh, log_eigh, shrink

_LEAST_PROBABILITY = 1e-6  # A random forest gives zeros, which have no logarithm.
_RIDGE = 5  # The ridge penalty weighs as much as this many trials, for a feature of usual variance.
_SHRINKAGE = 0.01


class _Trial(NamedTuple):
    """What is remembered of one trial: its logits with zero mean, and its flat log-covariance."""

    logits: np.ndarray
    features: np.ndarray


class SessionAdapter:
    """Correct the predictions for an EEG session's trials, using that session's earlier trials.

    Args:
        settings: The `adapt` section of the config.
    """

    def __init__(self, settings: Adapt) -> None:
        self.settings = settings
        self._earlier_trials: deque[_Trial] = deque(maxlen=settings.memory)

    def correct(self, x: np.ndarray, probabilities: np.ndarray, keep: bool = True) -> np.ndarray:
        """Return one trial's corrected class probabilities.

        The session's earlier trials show how far the model has drifted towards one class, and that
        drift is subtracted. To reduce noise, the prediction is also moved towards those of earlier
        trials whose channel covariance is similar.

        Args:
            x: The preprocessed trial, as (channel, time).
            probabilities: The model's probability for each class.
            keep: Whether to remember this trial for the correction of later ones.
        """
        if not np.isfinite(probabilities).all():  # The caller reports this.
            return probabilities
        logits = np.log(np.maximum(probabilities, _LEAST_PROBABILITY))
        trial = _Trial(logits=logits - logits.mean(), features=_log_covariance(x))
        if len(self._earlier_trials) > 1:
            probabilities = softmax(self._corrected_logits(trial.logits, trial.features))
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
        earlier_logits = np.array([trial.logits for trial in self._earlier_trials])
        earlier_features = np.array([trial.features for trial in self._earlier_trials])
        n_earlier = len(earlier_logits)
        n_trials_for_half_strength = self.settings.prior
        strength = n_earlier / (n_earlier + n_trials_for_half_strength)
        mean = earlier_logits.mean(axis=0)

        # The part of the logits that the regression cannot predict is mostly the model's noise.
        expected = mean + _regress(earlier_features, earlier_logits - mean, features)
        blended = logits + strength * self.settings.blend * (expected - logits)

        # The mean also moves if the subject really imagines one class many times. Subtracting all
        # of it would then hide that class, so the offset is at most `limit` standard deviations.
        offset = strength * mean
        offset_size = np.linalg.norm(offset)
        logit_std = np.linalg.norm(earlier_logits.std(axis=0))
        if self.settings.limit is not None and offset_size:
            largest_size = self.settings.limit * logit_std
            offset *= min(largest_size / offset_size, 1)
        return blended - offset


def _log_covariance(x: np.ndarray) -> np.ndarray:
    """Return the matrix logarithm of a trial's channel covariance, as a flat vector."""
    covariance = shrink(covariances(x[None])[0], _SHRINKAGE)
    return from_eigh(*log_eigh(covariance)).ravel()


def _regress(inputs: np.ndarray, targets: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Fit a ridge regression, and return its prediction for the features `new`.

    `inputs` is (trial, feature), where a trial's features are a flattened symmetric (channel,
    channel) matrix. `targets` is (trial, class) with zero mean. The regression is solved in its
    dual form, because there may be many more features than trials.
    """
    centred = inputs - inputs.mean(axis=0)
    gram = centred @ centred.T
    n_channels = np.sqrt(len(new))
    n_distinct_features = n_channels * (n_channels + 1) / 2
    # The penalty is proportional to the features' variance, so their scale does not matter.
    total_variance = np.trace(gram) / len(inputs)
    # A few trials span only a few dimensions, however many features they have.
    n_dimensions = min(n_distinct_features, len(inputs))
    variance_per_dimension = total_variance / n_dimensions
    penalty = _RIDGE * variance_per_dimension + 1e-12
    weights = np.linalg.solve(gram + penalty * np.eye(len(inputs)), targets)
    return centred @ (new - inputs.mean(axis=0)) @ weights
