"""Computes band power and slow waves, from which simple classifiers look for confounds in EEG.

These classifiers are called probes. They get a few numbers for each channel of each "unit", which
is one trial with all its windows.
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
STEP_SECONDS, MAX_STEPS = 0.5, 16
_TOP_HZ = 100.0
_CHUNK_SAMPLES = 2_000_000


@dataclass(frozen=True)
class ProbeFeatures:
    """The band power and slow waves of each EEG trial, which are used to look for confounds.

    A "unit" is one trial with all the windows that were cut from it.

    The values are averaged over a unit's windows. Each trial or window is divided into time steps
    of about half a second.

    Attributes:
        power: The mean log power in each band that the sampling rate allows, as (unit, channel, 1).
        level: The mean voltage in each step, as (unit, channel, step). It follows slow waves.
        rhythm: The log power at 8-30 Hz in each step, as (unit, channel, step).
        waves: The mean voltage in each quarter of a step minus the step's level, as (unit, channel,
            step, quarter). It depends on no signal from a later step.
        steps: The middle of each step, in seconds from the start of a trial.
        frequencies: The frequencies of `spectrum`, in Hz.
        spectrum: The median power over a sample of trials, as (channel, frequency).
    """

    power: dict[str, np.ndarray]
    level: np.ndarray
    rhythm: np.ndarray
    waves: np.ndarray
    steps: np.ndarray
    frequencies: np.ndarray
    spectrum: np.ndarray

    @property
    def slow(self) -> np.ndarray:
        """All features below 4 Hz, as (unit, channel, feature).

        A unit is one trial with all its windows. The features include `level`, the mean voltage in
        each time step, which changes when the subject looks steadily to one side. They also include
        `waves`, the faster changes within a time step, which a blink causes.
        """
        mean = self.level.mean(2, keepdims=True)
        waves = self.waves.reshape(*mean.shape[:2], -1)
        return np.concatenate([self.level - mean, mean, self.power[SLOW], waves], 2)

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
    x: np.ndarray, sfreq: float, unit_of: np.ndarray, n_units: int
) -> ProbeFeatures:
    """Compute band power and slow waves, averaged over the windows of each trial.

    If the trials were cut into windows, each row of `x` is one window. A trial with all its windows
    is called a unit.

    Args:
        x: The trials, as (trial, channel, time).
        sfreq: The sampling rate in Hz.
        unit_of: For each row of `x`, the index of its unit, or -1 to leave the row out.
        n_units: The number of units. A unit without trials gets zeros.
    """
    n_times, rows = x.shape[-1], np.flatnonzero(unit_of >= 0)
    n_steps = int(np.clip(round(n_times / sfreq / STEP_SECONDS), 1, min(MAX_STEPS, n_times)))
    width, frequencies = n_times // n_steps, np.fft.rfftfreq(n_times, 1 / sfreq)
    usable = (frequencies > 0) & (frequencies <= min(0.45 * sfreq, _TOP_HZ))
    bands = {
        name: usable & (frequencies >= low) & (frequencies < high)
        for name, (low, high) in BANDS.items()
    }
    n_chunks = min(len(rows) * x[0].size // _CHUNK_SAMPLES + 1, len(rows))
    by_chunk = [
        _trial_features(x[chunk], sfreq, n_steps, list(bands.values()))
        for chunk in np.array_split(rows, n_chunks)
    ]
    means = np.zeros((n_units, *by_chunk[0].shape[1:]))
    np.add.at(means, unit_of[rows], np.concatenate(by_chunk))
    means /= np.maximum(np.bincount(unit_of[rows], minlength=n_units), 1)[:, None, None]
    level, rhythm, power, waves = np.split(means, np.cumsum([n_steps, n_steps, len(bands)]), 2)
    return ProbeFeatures(
        power={
            name: power[..., [index]]
            for index, name in enumerate(bands)
            if bands[name].any() or name == SLOW
        },
        level=level,
        rhythm=rhythm,
        waves=waves.reshape(*level.shape[:2], -1, n_steps).swapaxes(2, 3),
        steps=(np.arange(n_steps) + 0.5) * width / sfreq,
        frequencies=frequencies,
        spectrum=np.median(_periodogram(_sample_trials(x, rows)), 0),
    )


def _trial_features(
    x: np.ndarray, sfreq: float, n_steps: int, band_masks: list[np.ndarray]
) -> np.ndarray:
    """Return the features of each trial in `x`, as (trial, channel, feature).

    A trial is divided into `n_steps` time steps. The last axis contains, in this order: the mean
    voltage of each step, the log power at 8-30 Hz of each step, the log power of each band, and the
    mean voltage of each quarter of a step minus the mean of that step.

    Each of `band_masks` selects the frequencies of one band in a whole trial's spectrum.
    """
    width, offset = x.shape[-1] // n_steps, x.mean(2, keepdims=True)
    centred = x - offset
    # Logarithms are averaged, not power, so that mains hum cannot dominate a band.
    power = _log(_periodogram(centred))
    by_band = [power[..., mask].sum(2, keepdims=True) / max(mask.sum(), 1) for mask in band_masks]
    steps = centred[..., : n_steps * width].reshape(*x.shape[:2], n_steps, width)
    level = steps.mean(3)
    frequencies = np.fft.rfftfreq(width, 1 / sfreq)
    rhythm = _periodogram(steps - level[..., None])[..., (frequencies >= 8) & (frequencies <= 30)]
    quarters = [part.mean(3) - level for part in np.array_split(steps, min(4, width), 3)]
    return np.concatenate([level + offset, _log(rhythm.sum(3)), *by_band, *quarters], 2)


def keeps_drift(x: np.ndarray, sfreq: float) -> bool:
    """Return whether the trials still contain slow drift, which a high-pass filter would remove.

    Drift makes the mean voltage differ between trials. So the power at 0 Hz is compared with the
    highest power at 1-12 Hz.

    Args:
        x: The trials, as (trial, channel, time).
        sfreq: The sampling rate in Hz.
    """
    trials = _sample_trials(x, np.arange(len(x)), centred=False)
    power = np.median(_periodogram(trials - np.median(trials.mean(2), 0)[:, None]), (0, 1))
    frequencies = np.fft.rfftfreq(x.shape[-1], 1 / sfreq)
    above = power[(frequencies >= 1) & (frequencies <= 12)]
    return bool(len(above) and power[0] > 0.25 * above.max())


def _sample_trials(x: np.ndarray, rows: np.ndarray, centred: bool = True) -> np.ndarray:
    """Return up to 100 of the trials `x[rows]`, evenly spaced.

    If `centred` is True, the mean over time is subtracted from each channel of each trial.
    """
    trials = x[rows[:: len(rows) // 100 + 1]].astype(np.float64)
    return trials - trials.mean(2, keepdims=True) if centred else trials


def _periodogram(x: np.ndarray) -> np.ndarray:
    """Return the unscaled power spectrum along the last axis, with a Hann window."""
    return np.square(np.abs(np.fft.rfft(x * dsp.get_window("hann", x.shape[-1]).astype(x.dtype))))


def _log(power: np.ndarray) -> np.ndarray:
    """Return the logarithm of power, which stays finite for a flat channel."""
    return np.log(np.maximum(power, 1e-20))
