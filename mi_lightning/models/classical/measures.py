"""This module computes the EEG features that need no training, because they are fixed formulas.

The trials have the shape (trial, channel, time).

Except for `erd`, each function expects trials that are already filtered to a frequency band.
"""

from collections.abc import Sequence

import numpy as np
from scipy import signal as dsp

from mi_lightning.errors import UserError

FLOOR = 1e-12  # Added to a power, this keeps the logarithm finite for a flat channel.
HILBERT_PARTS = 4
_MAX_WAVELET_SPACING_HZ = 3


def band_power(x: np.ndarray) -> np.ndarray:
    """Return the log variance (trial, channel) of trials (trial, channel, time)."""
    return np.log(x.var(axis=-1) + FLOOR)


def hilbert_power(x: np.ndarray) -> np.ndarray:
    """Return the log of the mean squared Hilbert envelope in each quarter of a trial.

    The trial is split because the mean over the whole trial would only repeat the band power, which
    is a separate feature.

    Args:
        x: The filtered trials, (trial, channel, time).

    Returns:
        An array (trial, channel, quarter).
    """
    parts = np.array_split(np.abs(dsp.hilbert(x)) ** 2, HILBERT_PARTS, axis=-1)
    return np.log(np.stack([part.mean(axis=-1) for part in parts], axis=-1) + FLOOR)


def erd(x: np.ndarray, sfreq: float, band: Sequence[float], baseline: float) -> np.ndarray:
    """Return the event-related change of power in a band, measured with Morlet wavelets.

    Args:
        x: The trials, (trial, channel, time).
        sfreq: The sampling rate in Hz.
        band: The [low, high] edges in Hz.
        baseline: The length of the reference period at the start of the trial, in seconds.

    Returns:
        The ratio of the power after the baseline to the power within it, in decibels, as
        (trial, channel). A negative value is a desynchronisation.

    Raises:
        UserError: If the baseline is empty, or covers the whole trial.
    """
    from mne.time_frequency import morlet

    baseline_samples = round(baseline * sfreq)
    if not 0 < baseline_samples < x.shape[-1]:
        raise UserError(
            f"model.baseline is {baseline:g} s, but the erd feature (event-related "
            "desynchronisation) needs samples both in and after the baseline. Set model.baseline "
            f"to at least {1 / sfreq:g} s (one sample), and to less than the trial's length of "
            f"{x.shape[-1] / sfreq:g} s."
        )
    low, high = band
    frequencies = np.linspace(low, high, 2 + int((high - low) / _MAX_WAVELET_SPACING_HZ))
    power = np.zeros(x.shape)
    for wavelet in morlet(sfreq, frequencies, n_cycles=frequencies / 2, zero_mean=True):
        # Zeros beyond the edge would lower the baseline's power, but a mirror image does not.
        margin = len(wavelet) // 2
        padded = np.pad(x, [(0, 0), (0, 0), (margin, margin)], mode="reflect")
        power += np.abs(dsp.fftconvolve(padded, wavelet[None, None], "valid", axes=-1)) ** 2
    in_baseline = power[..., :baseline_samples].mean(axis=-1)
    after_baseline = power[..., baseline_samples:].mean(axis=-1)
    return 10 * np.log10((after_baseline + FLOOR) / (in_baseline + FLOOR))


def approximate_entropy(x: np.ndarray) -> np.ndarray:
    """Return Pincus's approximate entropy (trial, channel) of trials (trial, channel, time).

    The entropy is low for a regular signal. In such a signal, two similar segments of 2 samples
    usually stay similar when each is extended to 3 samples. Two samples count as similar if they
    differ by at most 0.2 standard deviations of the signal.
    """
    return np.apply_along_axis(_entropy_of_signal, -1, x)


def _entropy_of_signal(signal: np.ndarray) -> float:
    """Return the approximate entropy of one signal (time,).

    The antropy package computes the same value, but importing it takes many seconds every time.
    """
    tolerance = 0.2 * signal.std()
    # `similar[i, j]` says whether abs(signal[i] - signal[j]) <= tolerance. For speed, this is found
    # by sorting: the samples that are similar to sample i fill one range of the sorted signal.
    ordered = np.sort(signal)
    small_int = np.min_scalar_type(len(signal))  # Small integers are faster to compare.
    # Each sample's own place in `ordered`, and the range of places of the samples similar to it.
    position = np.searchsorted(ordered, signal).astype(small_int)
    range_start = np.searchsorted(ordered, signal - tolerance).astype(small_int)
    range_stop = np.searchsorted(ordered, signal + tolerance, side="right").astype(small_int)
    # Row i is the range of sample i, and column j asks whether sample j lies in that range.
    similar = (position >= range_start[:, None]) & (position < range_stop[:, None])

    # Entry [i, j] says whether the segments that start at samples i and j are similar throughout.
    segments_of_two = similar[:-1, :-1] & similar[1:, 1:]
    segments_of_three = segments_of_two[:-1, :-1] & similar[2:, 2:]

    def mean_log_share(matches: np.ndarray) -> float:
        """Find the share of all segments that match each segment, and return its mean logarithm."""
        return np.log(matches.sum(axis=1, dtype=small_int) / len(matches)).mean()

    return mean_log_share(segments_of_two) - mean_log_share(segments_of_three)


def plv(x: np.ndarray) -> np.ndarray:
    """Return the phase-locking value of each pair of channels, over the samples of one trial.

    Args:
        x: The filtered trials, (trial, channel, time).

    Returns:
        Values from 0 to 1, as (trial, pair). A constant phase difference gives 1.
    """
    analytic = dsp.hilbert(x)
    phasors = analytic / (np.abs(analytic) + FLOOR)
    rows, columns = np.triu_indices(x.shape[1], 1)
    return np.abs(phasors @ phasors.conj().mT)[:, rows, columns] / x.shape[-1]


def wpli(x: np.ndarray) -> np.ndarray:
    """Return the weighted phase lag index of each pair of channels, over the samples of one trial.

    Args:
        x: The filtered trials, (trial, channel, time).

    Returns:
        Values from 0 to 1, as (trial, pair). The value is 1 if one channel's phase is always ahead
        of the other channel's phase.
    """
    quadrature = dsp.hilbert(x).imag
    power = x.var(axis=-1)
    per_channel = []
    for i in range(x.shape[1] - 1):
        # This is the imaginary part of the cross-product of channel i with each later channel.
        lag = quadrature[:, i, None] * x[:, i + 1 :] - x[:, i, None] * quadrature[:, i + 1 :]
        # Two copies of one signal differ only by rounding error, which must not count as a lag.
        floor = 1e-9 * np.sqrt(power[:, i, None] * power[:, i + 1 :]) + FLOOR
        per_channel.append(np.abs(lag.mean(axis=-1)) / (np.abs(lag).mean(axis=-1) + floor))
    return np.hstack(per_channel)
