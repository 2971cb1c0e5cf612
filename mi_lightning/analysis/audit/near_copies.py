"""Pairs of trials with much the same waveform: copies with noise or a filter, and shifted windows.

Trials are whitened and reduced to their signs, so that no rhythm or artefact can make two alike.
"""

import numpy as np
from scipy import fft
from scipy import signal as dsp

from mi_lightning.analysis.audit.design import Design

BAND = (4.0, 30.0)
N_CHANNELS = 4
LEAST_AGREEMENT = 0.5  # of signs, from -1 to 1: a correlation of 0.7
LEAST_DEVIATIONS = 8  # of the agreement among unrelated trials
LEAST_OVERLAP = 0.2  # of a trial
_RATE = 200.0  # about the most samples a second that are kept
_BLOCK = 1000


def near_copies(design: Design) -> np.ndarray:
    signs = _signs(design.trials.x, design.trials.sfreq)
    pairs = [_aligned(signs.reshape(len(signs), -1))]
    if design.came_cut:  # or else the cues' times tell which windows overlap
        for rows in design.trials.table.groupby(["subject", "session"]).indices.values():
            pairs.append(rows[_shifted(signs[rows])])
    return np.concatenate(pairs)


def _signs(x: np.ndarray, sfreq: float) -> np.ndarray:
    raw = x[:, np.unique(np.linspace(0, x.shape[1] - 1, N_CHANNELS).astype(int))]
    n_times, stride = raw.shape[2], max(int(sfreq / _RATE), 1)
    # The cosine transform mirrors a trial's ends, so that they do not ring.
    spectra = fft.dct(dsp.detrend(raw - raw.mean(2, keepdims=True)))
    frequencies = np.arange(n_times) * sfreq / (2 * n_times)
    inside = (frequencies >= BAND[0]) & (frequencies <= BAND[1])
    if not inside.any():
        return np.zeros((len(x), 1, 1), np.float32)
    typical = np.median(np.abs(spectra), 0)
    floor = 0.03 * np.percentile(typical[:, inside], 90, axis=1, keepdims=True) + 1e-12
    spectra *= inside / np.maximum(typical, floor)
    sample = spectra[:: len(x) // 200 + 1].swapaxes(0, 1).reshape(raw.shape[1], -1).clip(-5, 5)
    variances, axes = np.linalg.eigh(sample @ sample.T)
    sources = axes[:, variances >= 1e-3 * variances.max()].T @ spectra
    moves = np.diff(raw, append=raw[..., -1:]).any(1, keepdims=True)  # padding is alike everywhere
    return (np.sign(fft.idct(sources)) * moves)[..., ::stride].astype(np.float32)


def _aligned(signs: np.ndarray) -> np.ndarray:
    pairs = []
    for start in range(0, len(signs), _BLOCK):
        agreement = signs[start : start + _BLOCK] @ signs[start:].T / signs.shape[1]
        found = np.argwhere(np.triu(agreement > _threshold(agreement), 1))
        pairs.append(start + found)
    return np.concatenate(pairs)


def _shifted(signs: np.ndarray) -> np.ndarray:
    n_trials, n_sources, n_times = signs.shape
    length = fft.next_fast_len(2 * n_times)
    overlap = n_times - np.minimum(np.arange(length), length - np.arange(length))
    shifts = overlap >= LEAST_OVERLAP * n_times
    spectra, pairs, least = fft.rfft(signs, length), [np.empty((0, 2), np.int64)], None
    for row in range(n_trials - 1):
        sums = fft.irfft(np.einsum("cf,ncf->nf", spectra[row].conj(), spectra[row + 1 :]), length)
        agreement = sums[:, shifts] / (n_sources * overlap[shifts])
        if least is None:
            scale = np.sqrt(n_times / overlap[shifts])
            least = _threshold(agreement / scale, scale)
        others = row + 1 + np.flatnonzero((agreement > least).any(1))
        pairs.append(np.c_[np.full(len(others), row), others])
    return np.concatenate(pairs)


def _threshold(agreement: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
    """Few pairs are copies, so the median size shows how far unrelated trials agree."""
    deviation = np.median(np.abs(agreement.ravel()[:1_000_000])) / 0.6745
    return np.clip(LEAST_DEVIATIONS * deviation * scale, LEAST_AGREEMENT, 0.95)
