"""Computes band power and slow waves, from which simple classifiers look for confounds in EEG.

These classifiers are called probes. They get a few numbers for each channel of each trial.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal as dsp

from mi_lightning.data.names import channel_key

SLOW, FAST = "Below 4 Hz", "Above 35 Hz"
BANDS = {
    SLOW: (0.0, 4.0),
    "4-8 Hz": (4.0, 8.0),
    "8-13 Hz": (8.0, 13.0),
    "13-35 Hz": (13.0, 35.0),
    FAST: (35.0, np.inf),
}
# These match the 10-20 names of the channels near the eyes, and of those at the edge of the cap.
FRONTAL = re.compile(r"(fp|af|f)(z|\d+)h?")
EDGE = re.compile(r"(fp|o|i|a|m|t)(z|\d+)h?|(af|f|ft|tp|p|po)(7|8|9|10)h?")
SEGMENT_SECONDS, MAX_SEGMENTS = 0.5, 16
_TOP_HZ = 100.0
_CHUNK_SAMPLES = 2_000_000
_MIN_DRIFT_RATIO = 0.25  # Drift gives 0 Hz more than this fraction of the peak power at 1-12 Hz.


@dataclass(frozen=True)
class ProbeFeatures:
    """The band power and slow waves of each EEG trial, which are used to look for confounds.

    Each trial is divided into segments of about half a second. If a trial was cut into windows,
    each window is divided in this way, and the features are averaged over the trial's windows.

    Attributes:
        power: The mean log power in each band that the sampling rate allows, as
            (trial, channel, 1).
        mean_voltage: The mean voltage in each segment, as (trial, channel, segment).
        mu_beta_power: The log power at 8-30 Hz in each segment, as (trial, channel, segment).
        wave_shape: The mean voltage in each quarter of a segment minus the segment's mean, as
            (trial, channel, segment, quarter). It depends on no signal from a later segment.
        segment_seconds: The middle of each segment, in seconds from the start of a trial.
        frequencies: The frequencies of `spectrum`, in Hz.
        spectrum: The median power over a sample of trials, as (channel, frequency).
    """

    power: dict[str, np.ndarray]
    mean_voltage: np.ndarray
    mu_beta_power: np.ndarray
    wave_shape: np.ndarray
    segment_seconds: np.ndarray
    frequencies: np.ndarray
    spectrum: np.ndarray

    @property
    def slow(self) -> np.ndarray:
        """All features of the signal below 4 Hz, joined as (trial, channel, feature).

        There are four kinds of feature. The mean voltages show a steady look to one side, and the
        shape of the wave within each half-second segment shows a blink.
        """
        trial_mean = self.mean_voltage.mean(axis=2, keepdims=True)
        segment_deviations = self.mean_voltage - trial_mean
        power_below_4_hz = self.power[SLOW]
        wave_shape = self.wave_shape.reshape(*trial_mean.shape[:2], -1)
        return np.concatenate(
            [segment_deviations, trial_mean, power_below_4_hz, wave_shape], axis=2
        )

    def relative_power(self, rows: Sequence[int], low: float, high: float) -> float:
        """Return a band's power density relative to that at 8-30 Hz.

        A low value shows that the band was filtered out before the files were saved.

        Args:
            rows: The indices of the channels to use.
            low: The band's lower edge in Hz.
            high: The band's upper edge in Hz.
        """

        def density(low: float, high: float) -> float:
            """Return the median power of these channels in a band, or 0 if the band is empty."""
            within = (self.frequencies >= low) & (self.frequencies <= high)
            return float(np.median(self.spectrum[rows][:, within])) if within.any() else 0.0

        return density(low, high) / (density(8, 30) or np.inf)


def channels_in_region(region: re.Pattern[str], channels: Sequence[str]) -> list[int]:
    """Return the indices of the channels whose names match `region`, such as `FRONTAL`."""
    return [row for row, name in enumerate(channels) if region.fullmatch(channel_key(name))]


def compute_features(
    x: np.ndarray, sfreq: float, trial_of_window: np.ndarray, n_trials: int
) -> ProbeFeatures:
    """Compute band power and slow waves for each window, and average them within each trial.

    The slow waves (below about 4 Hz) are described by the mean voltage of each half-second segment,
    and by how far each quarter of the segment is from that mean (`wave_shape`).

    Args:
        x: The signal, as (window, channel, time). A trial that was not cut is a single window.
        sfreq: The sampling rate in Hz.
        trial_of_window: For each window, the index of its trial, or -1 to leave the window out.
        n_trials: The number of trials in the result. A trial that has no window in `x` gets zeros.
    """
    n_times, rows = x.shape[-1], np.flatnonzero(trial_of_window >= 0)
    # Some features are computed for each segment of about half a second, to show changes over time.
    n_segments = round(n_times / sfreq / SEGMENT_SECONDS)
    n_segments = int(np.clip(n_segments, 1, min(MAX_SEGMENTS, n_times)))
    segment_samples = n_times // n_segments
    frequencies = np.fft.rfftfreq(n_times, 1 / sfreq)
    is_usable = (frequencies > 0) & (frequencies <= min(0.45 * sfreq, _TOP_HZ))
    band_masks = {
        name: is_usable & (frequencies >= low) & (frequencies < high)
        for name, (low, high) in BANDS.items()
    }
    n_chunks = min(len(rows) * x[0].size // _CHUNK_SAMPLES + 1, len(rows))  # Chunks limit memory.
    by_chunk = [
        _window_features(x[chunk], sfreq, n_segments, list(band_masks.values()))
        for chunk in np.array_split(rows, n_chunks)
    ]

    trial_means = np.zeros((n_trials, *by_chunk[0].shape[1:]))
    np.add.at(trial_means, trial_of_window[rows], np.concatenate(by_chunk))
    n_windows = np.bincount(trial_of_window[rows], minlength=n_trials)
    trial_means /= np.maximum(n_windows, 1)[:, None, None]

    # `_window_features` joined four kinds of feature along the last axis. Separate them again.
    boundaries = np.cumsum([n_segments, n_segments, len(band_masks)])
    mean_voltage, mu_beta_power, band_power, wave_shape = np.split(trial_means, boundaries, axis=2)
    # Unflatten to (trial, channel, quarter, segment), and then put the segment before the quarter.
    wave_shape = wave_shape.reshape(n_trials, x.shape[1], -1, n_segments).swapaxes(2, 3)
    # A band without any frequency is left out, except `SLOW`, which `ProbeFeatures.slow` needs.
    return ProbeFeatures(
        power={
            name: band_power[..., [index]]
            for index, name in enumerate(band_masks)
            if band_masks[name].any() or name == SLOW
        },
        mean_voltage=mean_voltage,
        mu_beta_power=mu_beta_power,
        wave_shape=wave_shape,
        segment_seconds=(np.arange(n_segments) + 0.5) * segment_samples / sfreq,
        frequencies=frequencies,
        spectrum=np.median(_periodogram(_sample_trials(x, rows)), axis=0),
    )


def _window_features(
    x: np.ndarray, sfreq: float, n_segments: int, band_masks: list[np.ndarray]
) -> np.ndarray:
    """Return the slow waves and band power of each window of EEG, as (window, channel, feature).

    Four kinds of feature are joined, in this order. The first and the last are the slow waves.

    1. The mean voltage of each segment.
    2. The log power at 8-30 Hz of each segment.
    3. The log power in each band, over the whole window.
    4. The mean voltage in each quarter of each segment, minus the segment's mean.

    Args:
        x: The signal, as (window, channel, time).
        sfreq: The sampling rate in Hz.
        n_segments: Each window is divided into this many segments of equal length.
        band_masks: For each band, a mask of its frequencies in the spectrum of a whole window.
    """
    window_mean = x.mean(axis=2, keepdims=True)
    centred = x - window_mean
    # Logarithms are averaged, not power, so that mains hum cannot dominate a band.
    log_power = _log(_periodogram(centred))
    band_power = [
        log_power[..., mask].sum(axis=2, keepdims=True) / max(mask.sum(), 1) for mask in band_masks
    ]

    length = x.shape[-1] // n_segments
    segments = centred[..., : n_segments * length].reshape(*x.shape[:2], n_segments, length)
    segment_means = segments.mean(axis=3)
    frequencies = np.fft.rfftfreq(length, 1 / sfreq)
    is_mu_or_beta = (frequencies >= 8) & (frequencies <= 30)
    segment_spectra = _periodogram(segments - segment_means[..., None])
    mu_beta_power = _log(segment_spectra[..., is_mu_or_beta].sum(axis=3))
    # Four means in each segment give the rough shape of a short wave, such as a blink.
    quarters = np.array_split(segments, min(4, length), axis=3)
    wave_shape = [quarter.mean(axis=3) - segment_means for quarter in quarters]
    mean_voltage = segment_means + window_mean
    return np.concatenate([mean_voltage, mu_beta_power, *band_power, *wave_shape], axis=2)


def has_slow_drift(x: np.ndarray, sfreq: float) -> bool:
    """Return whether the trials still contain slow drift, which a high-pass filter would remove.

    Drift makes the mean voltage differ between trials. So the power at 0 Hz is compared with the
    highest power at 1-12 Hz.

    Args:
        x: The trials, as (trial, channel, time).
        sfreq: The sampling rate in Hz.
    """
    trials = _sample_trials(x, np.arange(len(x)), centred=False)
    # An offset that all trials share is not drift, so it is removed.
    channel_offsets = np.median(trials.mean(axis=2), axis=0)
    spectra = _periodogram(trials - channel_offsets[:, None])
    power = np.median(spectra, axis=(0, 1))
    frequencies = np.fft.rfftfreq(x.shape[-1], 1 / sfreq)
    reference_power = power[(frequencies >= 1) & (frequencies <= 12)]
    if not len(reference_power):
        return False
    return bool(power[0] > _MIN_DRIFT_RATIO * reference_power.max())


def _sample_trials(x: np.ndarray, rows: np.ndarray, centred: bool = True) -> np.ndarray:
    """Return up to 100 of the trials `x[rows]`, evenly spaced.

    If `centred` is True, the mean over time is subtracted from each channel of each trial.
    """
    trials = x[rows[:: len(rows) // 100 + 1]].astype(np.float64)
    return trials - trials.mean(2, keepdims=True) if centred else trials


def dct_frequencies(n_times: int, sfreq: float) -> np.ndarray:
    """Return the frequency in Hz of each coefficient of a discrete cosine transform (DCT).

    The `n_times` coefficients run from 0 Hz to just below half the sampling rate.
    """
    return np.arange(n_times) * sfreq / (2 * n_times)


def _periodogram(x: np.ndarray) -> np.ndarray:
    """Return the unscaled power spectrum along the last axis, with a Hann window."""
    return np.square(np.abs(np.fft.rfft(x * dsp.get_window("hann", x.shape[-1]).astype(x.dtype))))


def _log(power: np.ndarray) -> np.ndarray:
    """Return the logarithm of power, which stays finite for a flat channel."""
    return np.log(np.maximum(power, 1e-20))
