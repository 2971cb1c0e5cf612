"""`adapt=causal`: corrects each trial's logits by the session's earlier trials, unlabelled."""

from collections import deque

import numpy as np
from scipy.special import softmax

from mi_lightning.config.adapt import Adapt
from mi_lightning.data.covariances import compose, covariances, log_eigh, shrink

_LEAST_PROBABILITY = 1e-6  # a forest gives zeros, which have no logarithm
_RIDGE = 5  # in trials, for each feature of typical variance


class Session:
    """What one session's trials have shown so far."""

    def __init__(self, settings: Adapt) -> None:
        self.settings = settings
        self._seen: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=settings.memory)

    def correct(self, x: np.ndarray, probabilities: np.ndarray, keep: bool = True) -> np.ndarray:
        """For one preprocessed trial. If `keep`, later ones learn from it."""
        if not np.isfinite(probabilities).all():  # the caller reports it
            return probabilities
        logits = np.log(np.maximum(probabilities, _LEAST_PROBABILITY))
        trial = logits - logits.mean(), _log_covariance(x)
        if len(self._seen) > 1:
            probabilities = softmax(self._corrected(*trial))
        if keep:
            self._seen.append(trial)
        return probabilities

    def _corrected(self, logits: np.ndarray, features: np.ndarray) -> np.ndarray:
        earlier, their_features = map(np.array, zip(*self._seen, strict=True))
        trust = len(earlier) / (len(earlier) + self.settings.prior)
        mean = earlier.mean(axis=0)
        # What the power in this session's channels does not explain is mostly the model's noise.
        expected = mean + _regress(their_features, earlier - mean, features)
        blended = logits + trust * self.settings.blend * (expected - logits)
        # A drift and a stretch of one class look alike, so only so much is taken for drift.
        offset, spread = trust * mean, np.linalg.norm(earlier.std(axis=0))
        if self.settings.limit is not None and (size := np.linalg.norm(offset)):
            offset *= min(self.settings.limit * spread / size, 1)
        return blended - offset


def _log_covariance(x: np.ndarray) -> np.ndarray:
    return compose(*log_eigh(shrink(covariances(x[None])[0], 0.01))).ravel()


def _regress(inputs: np.ndarray, targets: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Ridge regression through the trials' products, since features may far outnumber them."""
    centred = inputs - inputs.mean(axis=0)
    products, size = centred @ centred.T, np.sqrt(len(new))
    typical = np.trace(products) / len(inputs) / min(size * (size + 1) / 2, len(inputs))
    weights = np.linalg.solve(products + (_RIDGE * typical + 1e-12) * np.eye(len(inputs)), targets)
    return centred @ (new - inputs.mean(axis=0)) @ weights
