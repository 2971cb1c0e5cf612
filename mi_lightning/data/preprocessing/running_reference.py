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
            Each row describes one covariance C. Column 0 is log(v), where v is the mean of C's
            diagonal. The other columns are the matrix logarithm of C / v, flattened.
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

        The model stores the average of the sessions' means (`usual`), each class's mean difference
        from its session's mean (`effects`), and the variance within a class (`noise`).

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
        mean_of_sessions = np.mean(session_means, axis=0)
        labels, y = np.unique(y, return_inverse=True)
        effects = np.stack([centred[y == index].mean(axis=0) for index in range(len(labels))])
        noise_variance = _within_class_variance(centred, y, effects)
        return cls(usual=mean_of_sessions, effects=effects, noise=noise_variance)


def _within_class_variance(centred: np.ndarray, y: np.ndarray, class_means: np.ndarray) -> float:
    """Return how much the trials of one class vary, in the directions that separate the classes.

    Noise in other directions is ignored, because it cannot make one class look like another.

    Args:
        centred: Each trial's log covariances minus its session's mean, (trial, band, feature).
        y: Each trial's class, as an index into `class_means`.
        class_means: The mean of `centred` for each class, (class, band, feature).
    """
    directions = class_means.reshape(len(class_means), -1)
    # Project every trial on every direction. Without noise, a trial would equal its class's mean.
    projections = centred.reshape(len(y), -1) @ directions.T  # (trial, direction)
    noise_free_projections = (directions @ directions.T)[y]
    summed_variance = np.square(projections - noise_free_projections).mean(axis=0).sum()
    # The directions are not unit vectors, so divide by their squared lengths.
    variance = summed_variance / max(np.square(directions).sum(), _TINY)
    return max(float(variance), _TINY)


class RunningSessionMean:
    """A running mean of a session's log covariances, with the effect of the EEG classes removed.

    A trial's features are the numbers in its log covariances, with one row per frequency band.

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
        """Start at the training sessions' mean, which counts as `n_prior_trials` trials."""
        training_mean = model.usual  # one row of log-covariance values for each frequency band
        self.mean = training_mean
        self._prior_weights = _weights_of_training_mean(training_mean.shape, n_prior_trials)
        self._feature_sum = self._prior_weights * training_mean
        self._n_trials = 0
        # One row per class: how its training trials differed, on average, from their session mean.
        self._class_shifts = model.effects.reshape(len(model.effects), -1).astype(np.float64)
        self._class_counter = _ClassCounter(self._class_shifts, noise_variance=model.noise)

    def add(self, features: np.ndarray) -> None:
        """Update the session's `mean` with the features (band, feature) of one more trial.

        Each class shifts a trial's features by an amount that was measured in training. These
        shifts must not enter the mean. The new trials have no labels, so two steps alternate
        (expectation-maximisation): guess how many trials each class has, and then compute the mean
        without the shifts of those trials.
        """
        self._feature_sum = self._feature_sum + features
        self._n_trials += 1
        self._class_counter.add(features)
        # `_feature_sum` also contains the training mean, with a prior weight for each feature.
        total_weight = self._prior_weights + self._n_trials
        self.mean = self._feature_sum / total_weight
        for _ in range(_EM_STEPS):
            n_trials_by_class = self._class_counter.estimate_counts(session_mean=self.mean)
            shift_sum = (n_trials_by_class @ self._class_shifts).reshape(self.mean.shape)
            self.mean = (self._feature_sum - shift_sum) / total_weight


def _weights_of_training_mean(shape: tuple[int, ...], n_prior_trials: float) -> np.ndarray:
    """Return the weight that each feature's training mean has in a new session's running mean.

    A weight of 5 equals that of five new trials. `shape` is (band, feature). Feature 0 measures the
    signal's amplitude, and the others describe its spatial pattern. The amplitude depends too much
    on the amplifier and the reference electrode, so its value from training gets no weight.
    """
    weights = np.full(shape, float(n_prior_trials))
    weights[:, 0] = 0
    return weights


class _ClassCounter:
    """Estimates how many of a session's EEG trials belong to each class, without their labels.

    Args:
        class_shifts: How each class moves a trial's features away from the session's mean,
            (class, feature).
        noise_variance: The variance of the features within a class.
    """

    def __init__(self, class_shifts: np.ndarray, noise_variance: float) -> None:
        """Start with no trials.

        Each row of `class_shifts` is the average difference between one class's log covariances
        and their session's mean, as measured in training.
        """
        self._class_shifts = class_shifts
        self._noise_variance = noise_variance
        # Each class's log-likelihood has the constant term |shift|^2 / 2.
        self._half_squared_lengths = np.square(class_shifts).sum(axis=1) / 2
        n_classes = len(class_shifts)
        # The latest trials are classified again at each estimate. Each has a row in these arrays.
        self._recent_projections = np.empty((0, n_classes))  # features @ each class's shift
        self._recent_probabilities = np.empty((0, n_classes))
        # To save time, older trials are not classified again. Only their counts are kept.
        self._older_counts = np.zeros(n_classes)

    def add(self, features: np.ndarray) -> None:
        """Store one unlabelled trial, so that the next call of `estimate_counts` includes it.

        On average, the features of each class differ from the session's mean by one vector, which
        is a row of `_class_shifts`. A trial's dot products with these vectors are enough to
        classify it, so only those are stored.

        Call `estimate_counts` after each trial. It computes all of `_recent_probabilities` again,
        so that array is not updated here.
        """
        if len(self._recent_projections) == _N_RECENT_TRIALS:
            # The buffer is full. Add its oldest trial to the fixed counts, and then drop it.
            oldest_trial_probabilities = self._recent_probabilities[0]
            self._older_counts = self._older_counts + oldest_trial_probabilities
            self._recent_projections = self._recent_projections[1:]
        projections = self._class_shifts @ features.ravel()  # one dot product for each class
        self._recent_projections = np.vstack([self._recent_projections, projections])

    def estimate_counts(self, session_mean: np.ndarray) -> np.ndarray:
        """Return the expected number of trials of each class: the sum of their probabilities.

        The model is: a trial's features = `session_mean` + its class's shift + Gaussian noise. So,
        up to a constant, the log-likelihood of a class is

            ((features - session_mean) @ shift - |shift|^2 / 2) / noise variance.
        """
        # `_recent_projections` has `features @ shift` for each recent trial and each class.
        centred = self._recent_projections - self._class_shifts @ session_mean.ravel()
        log_likelihoods = (centred - self._half_squared_lengths) / self._noise_variance
        self._recent_probabilities = softmax(log_likelihoods, axis=1)  # (trial, class)
        return self._older_counts + self._recent_probabilities.sum(axis=0)
