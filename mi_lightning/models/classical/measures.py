"""The features that learn nothing. Each turns (trial, channel, time) into (trial, ...)."""

from collections.abc import Sequence

import numpy as np
from scipy import signal as dsp

from mi_lightning.errors import UserError

FLOOR = 1e-12  # keeps the logarithm of a flat channel's power finite
HILBERT_PARTS = 4


def band_power(x: np.ndarray) -> np.ndarray:
    return np.log(x.var(axis=-1) + FLOOR)


def hilbert_power(x: np.ndarray) -> np.ndarray:
    """Log instantaneous power in each quarter of the trial; over all of it, it is band power."""
    parts = np.array_split(np.abs(dsp.hilbert(x)) ** 2, HILBERT_PARTS, axis=-1)
    return np.log(np.stack([part.mean(axis=-1) for part in parts], axis=-1) + FLOOR)


def erd(x: np.ndarray, sfreq: float, band: Sequence[float], baseline: float) -> np.ndarray:
    """Morlet power after the first `baseline` seconds over the power within them, in decibels."""
    from mne.time_frequency import morlet

    split = round(baseline * sfreq)
    if not 0 < split < x.shape[-1]:
        raise UserError(
            f"The erd feature's baseline of {baseline:g} s must hold some, but not all, of a "
            f"trial's {x.shape[-1] / sfreq:g} s. Change model.baseline."
        )
    low, high = band
    frequencies = np.linspace(low, high, 2 + int((high - low) / 3))
    power = np.zeros(x.shape)
    for wavelet in morlet(sfreq, frequencies, n_cycles=frequencies / 2, zero_mean=True):
        # Zeros beyond the edge would lower the baseline's power; a mirror image does not.
        padded = np.pad(x, [(0, 0), (0, 0), (len(wavelet) // 2,) * 2], mode="reflect")
        power += np.abs(dsp.fftconvolve(padded, wavelet[None, None], "valid", axes=-1)) ** 2
    before, after = power[..., :split].mean(axis=-1), power[..., split:].mean(axis=-1)
    return 10 * np.log10((after + FLOOR) / (before + FLOOR))


def approximate_entropy(x: np.ndarray) -> np.ndarray:
    """Pincus's ApEn, for patterns of 2 samples and a tolerance of 0.2 standard deviations."""
    return np.apply_along_axis(_approximate_entropy, -1, x)


def _approximate_entropy(signal: np.ndarray) -> float:
    # antropy has this too, but compiles for many seconds at every import.
    # Comparing ranks in the sorted signal is quicker than subtracting every pair of samples.
    tolerance, ordered = 0.2 * signal.std(), np.sort(signal)
    small = np.min_scalar_type(len(signal))
    rank = np.searchsorted(ordered, signal).astype(small)
    first = np.searchsorted(ordered, signal - tolerance).astype(small)
    last = np.searchsorted(ordered, signal + tolerance, side="right").astype(small)
    near = (rank >= first[:, None]) & (rank < last[:, None])
    twos = near[:-1, :-1] & near[1:, 1:]
    threes = twos[:-1, :-1] & near[2:, 2:]
    phi = [np.log(m.sum(axis=1, dtype=small) / len(m)).mean() for m in (twos, threes)]
    return phi[0] - phi[1]


def plv(x: np.ndarray) -> np.ndarray:
    """The phase-locking value of each pair of channels, over the samples of one trial."""
    analytic = dsp.hilbert(x)
    phase = analytic / (np.abs(analytic) + FLOOR)
    rows, columns = np.triu_indices(x.shape[1], 1)
    return np.abs(phase @ phase.conj().mT)[:, rows, columns] / x.shape[-1]


def wpli(x: np.ndarray) -> np.ndarray:
    """The weighted phase lag index of each pair of channels, over the samples of one trial."""
    quadrature = dsp.hilbert(x).imag
    power = x.var(axis=-1)
    indices = []
    for i in range(x.shape[1] - 1):
        lag = quadrature[:, i, None] * x[:, i + 1 :] - x[:, i, None] * quadrature[:, i + 1 :]
        # Copies of one signal lag by round-off alone, which must not count as a lag.
        floor = 1e-9 * np.sqrt(power[:, i, None] * power[:, i + 1 :]) + FLOOR
        indices.append(np.abs(lag.mean(axis=-1)) / (np.abs(lag).mean(axis=-1) + floor))
    return np.hstack(indices)
