"""What the probes read: a few numbers for each unit and channel, from the unfiltered signal."""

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
FRONTAL = re.compile(r"(fp|af|f)(z|\d+)h?")
EDGE = re.compile(r"(fp|o|i|a|m|t)(z|\d+)h?|(af|f|ft|tp|p|po)(7|8|9|10)h?")
STEP_SECONDS, MOST_STEPS = 0.5, 16
_TOP_HZ = 100.0
_CHUNK_SAMPLES = 2_000_000


@dataclass(frozen=True)
class Features:
    """The arrays are (unit, channel, ...). A unit's windows are averaged."""

    power: dict[str, np.ndarray]  # the logarithm, in each band that the sampling rate allows
    level: np.ndarray  # the mean voltage in each step of time, which follows slow waves
    rhythm: np.ndarray  # the logarithm of the power at 8-30 Hz in each step
    waves: np.ndarray  # (..., step, quarter): the voltage less that level, so nothing later shows
    steps: np.ndarray  # the middles, in seconds from a trial's start
    frequencies: np.ndarray
    spectrum: np.ndarray  # (channel, frequency): the median over some trials

    @property
    def slow(self) -> np.ndarray:
        """A held gaze shows in the levels, and a blink in the waves."""
        mean = self.level.mean(2, keepdims=True)
        waves = self.waves.reshape(*mean.shape[:2], -1)
        return np.concatenate([self.level - mean, mean, self.power[SLOW], waves], 2)

    def strength(self, rows: Sequence[int], low: float, high: float) -> float:
        """The power density there as a share of that at 8-30 Hz. It tells of an earlier filter."""

        def density(low: float, high: float) -> float:
            within = (self.frequencies >= low) & (self.frequencies <= high)
            return float(np.median(self.spectrum[rows][:, within])) if within.any() else 0.0

        return density(low, high) / (density(8, 30) or np.inf)


def rows_of(region: re.Pattern[str], channels: Sequence[str]) -> list[int]:
    return [row for row, name in enumerate(channels) if region.fullmatch(channel_key(name))]


def measure(x: np.ndarray, sfreq: float, unit_of: np.ndarray, n_units: int) -> Features:
    """`unit_of` gives each trial's unit, or -1 to leave it out."""
    n_times, rows = x.shape[-1], np.flatnonzero(unit_of >= 0)
    n_steps = int(np.clip(round(n_times / sfreq / STEP_SECONDS), 1, min(MOST_STEPS, n_times)))
    width, frequencies = n_times // n_steps, np.fft.rfftfreq(n_times, 1 / sfreq)
    usable = (frequencies > 0) & (frequencies <= min(0.45 * sfreq, _TOP_HZ))
    bands = {n: usable & (frequencies >= lo) & (frequencies < hi) for n, (lo, hi) in BANDS.items()}
    parts = []
    for chunk in np.array_split(rows, min(len(rows) * x[0].size // _CHUNK_SAMPLES + 1, len(rows))):
        trials = x[chunk] - x[chunk].mean(2, keepdims=True)
        # Logarithms are averaged, not power, so that mains hum cannot swamp a band.
        power = _log(_periodogram(trials))
        pieces = trials[..., : n_steps * width].reshape(*trials.shape[:2], n_steps, width)
        level = pieces.mean(3)
        coarse = np.fft.rfftfreq(width, 1 / sfreq)
        rhythm = _periodogram(pieces - level[..., None])[..., (coarse >= 8) & (coarse <= 30)]
        by_band = [power[..., b].sum(2, keepdims=True) / max(b.sum(), 1) for b in bands.values()]
        quarters = [part.mean(3) - level for part in np.array_split(pieces, min(4, width), 3)]
        level += x[chunk].mean(2, keepdims=True)
        parts.append(np.concatenate([level, _log(rhythm.sum(3)), *by_band, *quarters], 2))
    means = np.zeros((n_units, *parts[0].shape[1:]))
    np.add.at(means, unit_of[rows], np.concatenate(parts))
    means /= np.maximum(np.bincount(unit_of[rows], minlength=n_units), 1)[:, None, None]
    level, rhythm, power, waves = np.split(means, np.cumsum([n_steps, n_steps, len(bands)]), 2)
    return Features(
        power={n: power[..., [i]] for i, n in enumerate(bands) if bands[n].any() or n == SLOW},
        level=level,
        rhythm=rhythm,
        waves=waves.reshape(*level.shape[:2], -1, n_steps).swapaxes(2, 3),
        steps=(np.arange(n_steps) + 0.5) * width / sfreq,
        frequencies=frequencies,
        spectrum=np.median(_periodogram(_sample(x, rows)), 0),
    )


def keeps_drift(x: np.ndarray, sfreq: float) -> bool:
    """Whether trials' means vary as they do where no high-pass filter has been."""
    trials = _sample(x, np.arange(len(x)), centred=False)
    power = np.median(_periodogram(trials - np.median(trials.mean(2), 0)[:, None]), (0, 1))
    frequencies = np.fft.rfftfreq(x.shape[-1], 1 / sfreq)
    above = power[(frequencies >= 1) & (frequencies <= 12)]
    return bool(len(above) and power[0] > 0.25 * above.max())


def _sample(x: np.ndarray, rows: np.ndarray, centred: bool = True) -> np.ndarray:
    trials = x[rows[:: len(rows) // 100 + 1]].astype(np.float64)
    return trials - centred * trials.mean(2, keepdims=True)


def _periodogram(x: np.ndarray) -> np.ndarray:
    return np.square(np.abs(np.fft.rfft(x * dsp.get_window("hann", x.shape[-1]).astype(x.dtype))))


def _log(power: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(power, 1e-20))
