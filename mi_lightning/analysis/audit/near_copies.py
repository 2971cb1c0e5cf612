"""Pairs of trials with much the same waveform: copies with noise or a filter, and shifted windows.

Trials are whitened and reduced to their signs, so that no rhythm or artefact can make two alike.
To compare every pair at every shift would take quadratic time. So each moment of a trial becomes a
word of 64 signs, and only trials that have nearly the same word somewhere are compared in full.
Such words are found by sorting on a random choice of their bits (locality-sensitive hashing).
"""

from collections.abc import Iterator
from math import ceil, log2

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy import signal as dsp

from mi_lightning.analysis.audit.design import Design

BAND = (4.0, 30.0)
N_CHANNELS = 4
LEAST_AGREEMENT = 0.5  # of signs, from -1 to 1: a correlation of 0.7
LEAST_DEVIATIONS = 8  # of the agreement among unrelated trials
LEAST_OVERLAP = 0.2  # of a trial
_RATE = 200.0  # about the most samples a second that are kept
_WORD_BITS = 64
_MOST_WRONG_BITS = 13  # of a word, for its trial to be compared in full
_N_SORTS = 12  # each is another chance for two like words to meet
_MOST_ALIKE = 20  # of the words that a sort brings together, each meets this many others
_N_UNRELATED = 4000  # random pairs, which show how far unrelated trials agree
_CHUNK = 1000  # pairs


def near_copies(design: Design) -> np.ndarray:
    """The rows of each pair of trials that are near copies, as (pair, 2)."""
    trials, rng = design.trials, np.random.default_rng(0)
    stride = max(int(trials.sfreq / _RATE), 1)
    signs = _signs(trials.x, trials.sfreq)[..., ::stride]
    if not signs.any():
        return np.empty((0, 2), np.int64)
    words = _words(signs, trials.sfreq / stride, rng)
    pairs = [_aligned(signs, words, rng)]
    if design.came_cut:  # or else the cues' times tell which windows overlap
        for rows in trials.table.groupby(["subject", "session"]).indices.values():
            pairs.append(rows[_shifted(signs[rows], words[rows], rng)])
    return np.unique(np.concatenate(pairs), axis=0)


def _signs(x: np.ndarray, sfreq: float) -> np.ndarray:
    """(trial, source, time): 1 or -1, and 0 where a trial is padded."""
    raw = x[:, np.unique(np.linspace(0, x.shape[1] - 1, N_CHANNELS).astype(int))]
    n_times = raw.shape[2]
    # The cosine transform mirrors a trial's ends, so that they do not ring.
    spectra = fft.dct(dsp.detrend(raw - raw.mean(2, keepdims=True)))
    frequencies = np.arange(n_times) * sfreq / (2 * n_times)
    inside = (frequencies >= BAND[0]) & (frequencies <= BAND[1])
    if not inside.any():
        return np.zeros((len(x), 1, 1), np.int8)
    typical = np.median(np.abs(spectra), 0)
    floor = 0.03 * np.percentile(typical[:, inside], 90, axis=1, keepdims=True) + 1e-12
    spectra *= inside / np.maximum(typical, floor)
    sample = spectra[:: len(x) // 200 + 1].swapaxes(0, 1).reshape(raw.shape[1], -1).clip(-5, 5)
    variances, axes = np.linalg.eigh(sample @ sample.T)
    sources = axes[:, variances >= 1e-3 * variances.max()].T @ spectra
    moves = np.diff(raw, append=raw[..., -1:]).any(1, keepdims=True)  # padding is alike everywhere
    return (np.sign(fft.idct(sources)) * moves).astype(np.int8)


def _words(signs: np.ndarray, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    """(trial, start): the signs of all sources at the next few moments, as the bits of a number."""
    n_trials, n_sources, n_times = signs.shape
    n_moments = ceil(_WORD_BITS / n_sources)
    # Signs this far apart are nearly independent. A short trial must do with closer ones.
    spacing = min(sfreq / (2 * (BAND[1] - BAND[0])), 0.75 * n_times / n_moments)
    lags = (spacing * np.arange(n_moments)).astype(int)
    n_starts = n_times - lags[-1]
    bits = np.where(signs == 0, rng.integers(2, size=signs.shape, dtype=bool), signs > 0)
    words = np.zeros((n_trials, n_starts), np.uint64)
    for bit in range(_WORD_BITS):
        moment, source = divmod(bit, n_sources)
        words <<= 1
        words |= bits[:, source, lags[moment] : lags[moment] + n_starts]
    return words


def _aligned(signs: np.ndarray, words: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Copies that begin at the same moment."""
    n_trials = len(signs)
    starts = words[:, :: ceil(words.shape[1] / 64)].T
    codes = [
        (first % n_trials) * n_trials + second % n_trials
        for first, second in _like_words(starts, rng)
    ]
    first, second = np.divmod(pd.unique(np.concatenate(codes)), n_trials)
    return _confirmed(signs, np.c_[first, second, np.zeros_like(first)], 0, rng)


def _shifted(signs: np.ndarray, words: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Windows that share a stretch of signal."""
    (n_trials, n_starts), n_times = words.shape, signs.shape[2]
    shape = n_trials, n_trials, 2 * n_times
    codes = []
    for pair in _like_words(words.reshape(1, -1), rng):
        (first, second), (first_start, second_start) = np.divmod(pair, n_starts)
        shift = second_start - first_start
        codes.append(pd.unique(np.ravel_multi_index((first, second, shift + n_times), shape)))
    first, second, shift = np.unravel_index(pd.unique(np.concatenate(codes)), shape)
    candidates = np.c_[first, second, shift - n_times]
    return _confirmed(signs, candidates, int((1 - LEAST_OVERLAP) * n_times), rng)


def _like_words(words: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Batches of pairs of words that lie in one row and differ in few bits.

    Each batch is (2, pair), and holds places in the flattened `words`.
    """
    # With so many bits in the key, a word meets less than one other by chance.
    n_key_bits = ceil(log2(words.shape[1])) + 1
    flat, places = words.ravel(), np.arange(words.size, dtype=np.uint64)
    n_place_bits = ceil(log2(words.size + 1))
    for _ in range(_N_SORTS):
        chosen = rng.choice(_WORD_BITS, n_key_bits, replace=False)
        mask = np.uint64(sum(1 << int(bit) for bit in chosen))
        # The high bits hold a hash of the key and the low bits the place, so one sort orders both.
        hashes = pd.util.hash_array(flat & mask) >> n_place_bits
        entries = np.sort((hashes << n_place_bits | places).reshape(words.shape)).ravel()
        keys, order = entries >> n_place_bits, (entries % (1 << n_place_bits)).astype(np.int64)
        ahead = np.flatnonzero(keys[:-1] == keys[1:])
        for step in range(1, _MOST_ALIKE + 1):
            ahead = ahead[ahead + step < len(keys)]
            ahead = ahead[keys[ahead] == keys[ahead + step]]
            pairs = np.stack([order[ahead], order[ahead + step]])
            n_wrong = np.bitwise_count(flat[pairs[0]] ^ flat[pairs[1]])
            yield pairs[:, n_wrong <= _MOST_WRONG_BITS]
            if not len(ahead):
                break


def _confirmed(
    signs: np.ndarray, candidates: np.ndarray, most_shift: int, rng: np.random.Generator
) -> np.ndarray:
    """The pairs that agree far more than unrelated ones, among rows of (first, second, shift)."""
    n_trials, _, n_times = signs.shape
    is_pair = candidates[:, 0] != candidates[:, 1]
    candidates = candidates[is_pair & (np.abs(candidates[:, 2]) <= most_shift)]
    if not len(candidates):
        return candidates[:, :2]

    def chance_scale(rows: np.ndarray) -> np.ndarray:
        """The shorter the overlap, the more two trials can agree by chance."""
        return np.sqrt(n_times / (n_times - np.abs(rows[:, 2])))

    size = min(_N_UNRELATED, 20 * n_trials)
    first = rng.integers(n_trials, size=size)
    second = (first + rng.integers(1, n_trials, size)) % n_trials
    unrelated = np.c_[first, second, rng.integers(-most_shift, most_shift + 1, size)]
    # Few random pairs are copies, so their median is that of unrelated trials.
    deviation = np.median(np.abs(_agreement(signs, unrelated)) / chance_scale(unrelated)) / 0.6745
    least = np.clip(LEAST_DEVIATIONS * deviation * chance_scale(candidates), LEAST_AGREEMENT, 0.95)
    return np.sort(candidates[_agreement(signs, candidates) > least, :2])


def _agreement(signs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each (first, second, shift), the mean product of the signs where the trials overlap."""
    _, n_sources, n_times = signs.shape
    padded = np.pad(signs, [(0, 0), (0, 0), (n_times, n_times)])
    moved = sliding_window_view(padded, n_times, axis=2)
    sums = []
    for first, second, shift in (part.T for part in np.array_split(rows, ceil(len(rows) / _CHUNK))):
        sums.append((signs[first] * moved[second, :, n_times + shift]).sum((1, 2), np.int32))
    return np.concatenate(sums) / (n_sources * (n_times - np.abs(rows[:, 2])))
