"""Compute a running mean of a session's log covariances, with which live EEG can be whitened.

The preprocessing step `align_causal` whitens by this mean. In the literature on alignment, it is
called the reference matrix.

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


def whitening_matrices(features: np.ndarray, eigenvalue_floor: float) -> np.ndarray:
    """Compute each frequency band's whitening matrix from its mean log covariance.

    Args:
        features: The mean of some trials' `log_covariance_features`, (band, 1 + channel * channel).
            For a covariance C with the mean variance v, a row has log(v), and then the flattened
            matrix logarithm of C / v.
        eigenvalue_floor: Each eigenvalue is first raised to at least this share of the mean
            eigenvalue.

    Returns:
        The inverse square roots of the covariances, as float32 (band, channel, channel).
    """
    log_mean_variances, flat_log_matrices = features[:, :1], features[:, 1:]
    n_channels = isqrt(flat_log_matrices.shape[1])
    log_matrices = flat_log_matrices.reshape(-1, n_channels, n_channels)
    log_eigenvalues, vectors = np.linalg.eigh(log_matrices)
    eigenvalues = np.exp(log_eigenvalues + log_mean_variances)  # the eigenvalues of C
    lowest_allowed = eigenvalue_floor * eigenvalues.mean(axis=1, keepdims=True)
    eigenvalues = np.maximum(eigenvalues, lowest_allowed)
    return from_eigh(eigenvalues**-0.5, vectors).astype(np.float32)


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
        """Fit the model: a trial's features = its session's mean + its class's effect + noise.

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

        # Only noise in the direction of the effects can make one class look like another. So the
        # noise variance is measured from each trial's dot products with the effects.
        flat_effects = effects.reshape(len(labels), -1)
        observed_dots = centred.reshape(len(y), -1) @ flat_effects.T  # (trial, class)
        noise_free_dots = (flat_effects @ flat_effects.T)[y]
        dot_variance = np.square(observed_dots - noise_free_dots).mean(axis=0).sum()
        # A dot product's variance is the noise variance times the effect's squared length.
        noise = dot_variance / max(np.square(flat_effects).sum(), _TINY)
        return cls(
            usual=np.mean(session_means, axis=0), effects=effects, noise=max(float(noise), _TINY)
        )


class RunningSessionMean:
    """A running mean of a session's log covariances, with the effect of the EEG classes removed.

    A trial's log covariances in all frequency bands are called its features.

    If most trials were of one class, a plain mean would contain that class's effect, and whitening
    would remove it from the signal. So the class effects are subtracted from the mean. The classes
    are not known, so they are estimated along with the mean, as in a Gaussian mixture.

    Args:
        model: What was learnt from the training trials.
        n_prior_trials: The mean starts at the training sessions' mean, which counts as this many
            trials.

    Attributes:
        mean: The current mean, (band, feature).
    """

    def __init__(self, model: SessionModel, n_prior_trials: float) -> None:
        training_mean = model.usual  # (band, feature), averaged over the training sessions
        self.mean = training_mean
        self._noise_variance = model.noise
        # Each row says how one class shifts a trial's features away from the session's mean.
        self._class_shifts = model.effects.reshape(len(model.effects), -1).astype(np.float64)
        self._prior_weights = np.full(training_mean.shape, float(n_prior_trials))
        # A band's first feature is its overall log variance. That differs too much between
        # amplifiers and reference electrodes, so its value from training gets no weight.
        self._prior_weights[:, 0] = 0
        self._feature_sum = self._prior_weights * training_mean
        self._n_trials = 0
        n_classes = len(self._class_shifts)
        # For each recent trial, only the dot product of its features with each shift is kept.
        self._recent_dots = np.empty((0, n_classes))
        # Older trials are kept only as the sum of their class probabilities.
        self._older_class_counts = np.zeros(n_classes)

    def add(self, features: np.ndarray) -> None:
        """Update the session's `mean` with the features (band, feature) of one more trial.

        The model is: a trial's features = `mean` + a known shift for its class + Gaussian noise.
        The trials' classes are unknown, so expectation-maximisation estimates them with the mean.
        """
        self._feature_sum = self._feature_sum + features
        self._n_trials += 1
        self._recent_dots = np.vstack([self._recent_dots, self._class_shifts @ features.ravel()])
        # `_feature_sum` also contains the training mean, which counts as a few extra trials.
        total_weight = self._prior_weights + self._n_trials
        self.mean = self._feature_sum / total_weight
        half_squared_lengths = np.square(self._class_shifts).sum(axis=1) / 2
        for _ in range(_EM_STEPS):
            # E step: find each recent trial's class probabilities. Up to a constant, a class's
            # log-likelihood is ((features - mean) . shift - |shift|^2 / 2) / noise variance.
            centred_dots = self._recent_dots - self._class_shifts @ self.mean.ravel()
            log_likelihoods = (centred_dots - half_squared_lengths) / self._noise_variance
            probabilities = softmax(log_likelihoods, axis=1)  # (trial, class)
            # M step: subtract the expected class shifts of all trials, and average again.
            class_counts = self._older_class_counts + probabilities.sum(axis=0)
            shift_sum = (class_counts @ self._class_shifts).reshape(self.mean.shape)
            self.mean = (self._feature_sum - shift_sum) / total_weight
        if len(self._recent_dots) == _N_RECENT_TRIALS:
            # The oldest recent trial keeps its current class probabilities from now on.
            self._older_class_counts = self._older_class_counts + probabilities[0]
            self._recent_dots = self._recent_dots[1:]
