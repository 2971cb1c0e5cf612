"""Compute a running mean of a session's log covariances, with which live EEG can be whitened.

This mean is called the reference. The preprocessing step `align_causal` whitens by it.

Each frequency band of a trial is described by a level and a shape. The level is the logarithm of
the band's mean variance. The shape is the matrix logarithm of its covariance, scaled to a mean
variance of one. A trial's features are an array (band, 1 + channel * channel), in which each row
holds the level and then the flattened shape.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isqrt

import numpy as np
from scipy import fft
from scipy.special import softmax

from mi_lightning.data.covariances import covariances, from_eigh, log_eigh, shrink

# These two keep the logarithm finite where re-referencing has emptied a direction.
_SHRINKAGE = 0.01
_RIDGE = 1e-6
_CROSSOVER_HZ = 2.0  # the width of the transition from one band to the other
_MIN_VARIANCE = 1e-30
_TINY = 1e-12  # avoids a division by zero if the classes do not differ
_EM_STEPS = 5  # rounds of expectation-maximisation after each new trial
_N_RECENT_TRIALS = 200  # The classes of this many trials are estimated again as the mean moves.


def split_into_bands(x: np.ndarray, sfreq: float, split: float | None) -> np.ndarray:
    """Split trials into the signal below a frequency and the signal above it.

    Args:
        x: Trials, (trial, channel, time).
        sfreq: The sampling rate in Hz.
        split: The frequency in Hz. If it is None, the whole signal is the only band.

    Returns:
        An array (trial, band, channel, time), whose bands add up to `x`.
    """
    if not split:
        return x[:, None]
    frequencies = np.arange(x.shape[-1]) * sfreq / (2 * x.shape[-1])
    gain = np.clip((frequencies - split) / _CROSSOVER_HZ + 0.5, 0, 1).astype(x.dtype)
    # The cosine transform mirrors a trial at its ends. A Fourier transform would join the two ends.
    high = fft.idct(fft.dct(x) * gain)
    return np.stack([x - high, high], axis=1)


def log_covariance_features(bands: np.ndarray) -> np.ndarray:
    """Describe each band's covariance by its level and its shape, for each trial.

    The level is the logarithm of the mean variance. The shape is the flattened matrix logarithm of
    the covariance, which is first scaled to a mean variance of one.

    Args:
        bands: The trials, split into frequency bands, (trial, band, channel, time).

    Returns:
        The features, as float32 (trial, band, 1 + channel * channel).
    """
    n_trials, n_bands, n_channels, n_times = bands.shape
    matrices = covariances(bands.reshape(-1, n_channels, n_times))
    mean_variance = np.maximum(np.einsum("nii->n", matrices) / n_channels, _MIN_VARIANCE)
    normalised = shrink(matrices / mean_variance[:, None, None], _SHRINKAGE, ridge=_RIDGE)
    shapes = from_eigh(*log_eigh(normalised))
    features = np.column_stack([np.log(mean_variance), shapes.reshape(len(matrices), -1)])
    return features.reshape(n_trials, n_bands, -1).astype(np.float32)


def whitening_matrices(features: np.ndarray, floor: float) -> np.ndarray:
    """Return each band's whitening matrix, for the covariances that these features describe.

    Args:
        features: The mean of some trials' `log_covariance_features`, (band, 1 + channel * channel).
            Each row has the logarithm of the mean variance, and then the flattened matrix logarithm
            of the scaled covariance.
        floor: Each eigenvalue is first raised to at least `floor` times the mean eigenvalue.

    Returns:
        The inverse square roots of the covariances, as float32 (band, channel, channel).
    """
    levels, shapes = features[:, :1], features[:, 1:]
    n_channels = isqrt(shapes.shape[1])
    log_variances, vectors = np.linalg.eigh(shapes.reshape(-1, n_channels, n_channels))
    variances = np.exp(log_variances + levels)
    variances = np.maximum(variances, floor * variances.mean(axis=1, keepdims=True))
    return from_eigh(variances**-0.5, vectors).astype(np.float32)


@dataclass
class SessionModel:
    """A statistical model of a session's log covariances, learnt from the training trials.

    A trial's log covariances in all frequency bands are called its features.

    A trial's features are modelled as its session's mean, plus its class's effect, plus noise.

    Attributes:
        usual: The average of the training sessions' mean features, (band, feature).
        effects: How each class differs from its session's mean, (class, band, feature).
        noise: The variance within a class, measured along the directions of those effects.
    """

    usual: np.ndarray
    effects: np.ndarray
    noise: float

    @classmethod
    def fit(
        cls, features: np.ndarray, y: np.ndarray, sessions: Sequence[np.ndarray]
    ) -> "SessionModel":
        """Estimate a session's usual features, each class's effect on them, and the noise.

        Args:
            features: The trials' features, (trial, band, feature).
            y: Each trial's class, (trial,).
            sessions: For each session, the indices of its trials.
        """
        session_means, centred = [], features.copy()
        for rows in sessions:
            session_mean = features[rows].mean(axis=0, dtype=np.float64)
            centred[rows] -= session_mean
            session_means.append(session_mean)
        labels, y = np.unique(y, return_inverse=True)
        effects = np.stack([centred[y == index].mean(axis=0) for index in range(len(labels))])
        directions = effects.reshape(len(labels), -1)
        # Subtract each trial's own class effect, and project the remainder on every class's effect.
        residuals = centred.reshape(len(y), -1) @ directions.T - (directions @ directions.T)[y]
        noise = np.square(residuals).mean(axis=0).sum() / max(np.square(directions).sum(), _TINY)
        return cls(np.mean(session_means, axis=0), effects, max(float(noise), _TINY))


class RunningReference:
    """A running mean of a session's log covariances, with the effect of the EEG classes removed.

    A trial's log covariances in all frequency bands are called its features.

    If most trials were of one class, a plain mean would contain that class's effect, and whitening
    would remove it from the signal. So the class effects are subtracted from the mean. The classes
    are not known, so they are estimated along with the mean, as in a Gaussian mixture.

    Args:
        model: What was learnt from the training trials.
        prior: The weight of `model.usual` in the mean, as a number of trials. The level (the
            logarithm of the mean variance) gets no such weight, because levels differ too much
            between amplifiers and reference electrodes.

    Attributes:
        mean: The current reference, (band, feature).
    """

    def __init__(self, model: SessionModel, prior: float) -> None:
        self.mean = model.usual
        self._noise = model.noise
        self._effects = model.effects.reshape(len(model.effects), -1).astype(np.float64)
        self._prior_weights = np.full(model.usual.shape, float(prior))
        self._prior_weights[:, 0] = 0  # A band's first feature is its log mean variance.
        self._feature_sum = self._prior_weights * model.usual
        self._n_trials = 0
        n_classes = len(self._effects)
        # A class's effect is how that class shifts a trial's features from the session's mean. For
        # each recent trial, only the dot product of its features with each effect is kept.
        self._recent_projections = np.empty((0, n_classes))
        # Older trials are kept only as the sum of their class probabilities.
        self._older_class_counts = np.zeros(n_classes)

    def add(self, features: np.ndarray) -> None:
        """Update `mean` with the features (band, feature) of one more trial.

        `mean` estimates the session's mean features without the effects of the trials' classes.
        Those classes are unknown, so they are estimated too, by expectation-maximisation.
        """
        self._feature_sum = self._feature_sum + features
        self._n_trials += 1
        projection = self._effects @ features.ravel()
        self._recent_projections = np.vstack([self._recent_projections, projection])
        total_weight = self._prior_weights + self._n_trials
        half_squared_norms = np.square(self._effects).sum(axis=1) / 2
        self.mean = self._feature_sum / total_weight
        for _ in range(_EM_STEPS):
            # Estimate each recent trial's class from the mean, and then the mean from the classes.
            centred = self._recent_projections - self._effects @ self.mean.ravel()
            probabilities = softmax((centred - half_squared_norms) / self._noise, axis=1)
            class_counts = self._older_class_counts + probabilities.sum(axis=0)
            effect_sum = (class_counts @ self._effects).reshape(self.mean.shape)
            self.mean = (self._feature_sum - effect_sum) / total_weight
        if len(self._recent_projections) == _N_RECENT_TRIALS:
            self._older_class_counts = self._older_class_counts + probabilities[0]
            self._recent_projections = self._recent_projections[1:]
