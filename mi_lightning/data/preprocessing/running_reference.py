"""The reference that `align_causal` whitens by: a running mean of log covariances.

Each band of a trial is described by its level, which is the logarithm of its mean variance, and by
its shape, which is the matrix logarithm of its covariance at a mean variance of one. Together they
are a trial's features, (band, 1 + channel x channel), with the level first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isqrt

import numpy as np
from scipy import fft
from scipy.special import softmax

from mi_lightning.data.covariances import compose, covariances, log_eigh, shrink

_SHRINKAGE = 0.01  # keeps the logarithm finite where a reference has emptied a direction
_CROSSOVER_HZ = 2.0  # the width over which one band gives way to the other
_LEAST_VARIANCE = 1e-30
_EM_STEPS = 5
_LATEST = 200  # trials whose classes are judged again as the reference moves


def in_bands(x: np.ndarray, sfreq: float, split: float | None) -> np.ndarray:
    """From (trial, channel, time) to (trial, band, channel, time). The bands add up to `x`."""
    if not split:
        return x[:, None]
    frequencies = np.arange(x.shape[-1]) * sfreq / (2 * x.shape[-1])
    gain = np.clip((frequencies - split) / _CROSSOVER_HZ + 0.5, 0, 1).astype(x.dtype)
    # The cosine transform mirrors a trial at its ends, where Fourier's would join them.
    high = fft.idct(fft.dct(x) * gain)
    return np.stack([x - high, high], axis=1)


def describe(bands: np.ndarray) -> np.ndarray:
    """The features of each trial, from (trial, band, channel, time)."""
    n_trials, n_bands, n_channels, n_times = bands.shape
    found = covariances(bands.reshape(-1, n_channels, n_times))
    variance = np.maximum(np.einsum("nii->n", found) / n_channels, _LEAST_VARIANCE)
    shapes = compose(*log_eigh(shrink(found / variance[:, None, None], _SHRINKAGE, ridge=1e-6)))
    features = np.column_stack([np.log(variance), shapes.reshape(len(found), -1)])
    return features.reshape(n_trials, n_bands, -1).astype(np.float32)


def whiteners(features: np.ndarray, floor: float) -> np.ndarray:
    """For each band, the inverse square root of the covariance that has these features."""
    n_channels = isqrt(features.shape[1] - 1)
    logarithms, vectors = np.linalg.eigh(features[:, 1:].reshape(-1, n_channels, n_channels))
    variances = np.exp(logarithms + features[:, :1])
    variances = np.maximum(variances, floor * variances.mean(axis=1, keepdims=True))
    return compose(variances**-0.5, vectors).astype(np.float32)


@dataclass
class SessionModel:
    """What the training trials say of any session's features."""

    usual: np.ndarray  # (band, feature): the mean of the sessions' means
    effects: np.ndarray  # (class, band, feature): how each class departs from its session's mean
    noise: float  # the variance within a class, in the directions of those effects

    @classmethod
    def fit(
        cls, features: np.ndarray, y: np.ndarray, sessions: Sequence[np.ndarray]
    ) -> "SessionModel":
        """`sessions` holds the positions of each session's trials."""
        means, centred = [], features.copy()
        for rows in sessions:
            means.append(features[rows].mean(axis=0, dtype=np.float64))
            centred[rows] -= means[-1]
        labels, y = np.unique(y, return_inverse=True)
        effects = np.stack([centred[y == k].mean(axis=0) for k in range(len(labels))])
        directions = effects.reshape(len(labels), -1)
        scores = centred.reshape(len(y), -1) @ directions.T - (directions @ directions.T)[y]
        noise = np.square(scores).mean(axis=0).sum() / max(np.square(directions).sum(), 1e-12)
        return cls(np.mean(means, axis=0), effects, max(float(noise), 1e-12))


class RunningReference:
    """The mean features of a session's trials so far, less what their classes seem to add.

    A plain mean of mostly one class would hold that class, and whitening would then remove it.
    The classes are not known, so they are estimated along with the mean, as in a Gaussian mixture.

    Args:
        model: From the training trials.
        prior: The weight of the model's usual shape, in trials. Its level has none, since
            amplifiers and references differ too much in that.
    """

    def __init__(self, model: SessionModel, prior: float) -> None:
        self.mean = model.usual
        self._model, self._count = model, 0
        self._effects = model.effects.reshape(len(model.effects), -1).astype(np.float64)
        self._prior = np.full(model.usual.shape, float(prior))
        self._prior[:, 0] = 0
        self._total = self._prior * model.usual
        self._scores = np.empty((0, len(self._effects)))  # of the latest trials, along each effect
        self._earlier = np.zeros(len(self._effects))  # the classes of the trials before those

    def add(self, features: np.ndarray) -> None:
        """Take one more trial into `mean`."""
        self._total, self._count = self._total + features, self._count + 1
        self._scores = np.vstack([self._scores, self._effects @ features.ravel()])
        half_sizes = np.square(self._effects).sum(axis=1) / 2
        self.mean = self._total / (self._prior + self._count)
        for _ in range(_EM_STEPS):
            evidence = self._scores - self._effects @ self.mean.ravel() - half_sizes
            classes = softmax(evidence / self._model.noise, axis=1)
            added = ((self._earlier + classes.sum(axis=0)) @ self._effects).reshape(self.mean.shape)
            self.mean = (self._total - added) / (self._prior + self._count)
        if len(self._scores) == _LATEST:
            self._earlier, self._scores = self._earlier + classes[0], self._scores[1:]
