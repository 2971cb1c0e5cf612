"""Finds trials with nearly the same waveform: noisy or filtered copies, and shifted windows.

Trials are whitened and reduced to their signs, so that no rhythm or artefact can make two alike.
Comparing every pair at every shift would take quadratic time. So each moment of a trial becomes a
"word" of 64 signs, and only trials that have nearly the same word somewhere are compared in full.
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

BAND_HZ = (4.0, 30.0)
N_CHANNELS = 4
MIN_AGREEMENT = 0.5  # Agreement runs from -1 to 1. This value matches a correlation of 0.7.
MIN_DEVIATIONS = 8  # Copies agree by this many standard deviations more than unrelated trials.
MIN_OVERLAP = 0.2  # Shifted windows must share at least this fraction of a trial.
_TARGET_RATE_HZ = 200.0  # Faster signals are decimated to about this rate.
_WORD_BITS = 64
_MAX_WRONG_BITS = 13  # Trials are compared in full if two words differ in at most this many bits.
_N_SORTS = 12  # Each sort is another chance to bring two similar words together.
_MAX_PARTNERS = 20  # After a sort, a word is paired with at most this many others with its key.
_N_UNRELATED = 4000  # This many random pairs show how much unrelated trials agree.
_PAIRS_PER_CHUNK = 1000
_MEDIAN_ABS_OF_NORMAL = 0.6745  # This is the median of |z| for a standard normal z.


def near_copies(design: Design) -> np.ndarray:
    """Return the rows of each pair of trials with nearly the same waveform, as (pair, 2).

    This finds copies that were filtered or had noise added. If the files contain trials that are
    already cut, it also finds trials of one session that overlap in time.
    """
    trials, rng = design.trials, np.random.default_rng(0)
    stride = max(int(trials.sfreq / _TARGET_RATE_HZ), 1)
    signs = _whitened_signs(trials.x, trials.sfreq)[..., ::stride]
    if not signs.any():
        return np.empty((0, 2), np.int64)
    words = _words(signs, trials.sfreq / stride, rng)
    pairs = [_aligned_copies(signs, words, rng)]
    # In a continuous recording, the onsets already show which trials overlap.
    if design.is_pre_cut:
        for rows in trials.table.groupby(["subject", "session"]).indices.values():
            pairs.append(rows[_shifted_copies(signs[rows], words[rows], rng)])
    return np.unique(np.concatenate(pairs), axis=0)


def _whitened_signs(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Whiten a few channels, and keep only the sign of each sample.

    Whitening makes the spectrum flat within `BAND_HZ` and the channels uncorrelated. Without it, a
    strong rhythm or artefact could make two different trials look alike.

    Returns:
        An array of (trial, source, time) with 1 or -1, and 0 where a trial is padded. A source is a
        principal component of the channels.
    """
    raw = x[:, np.unique(np.linspace(0, x.shape[1] - 1, N_CHANNELS).astype(int))]
    n_times = raw.shape[2]
    # The cosine transform mirrors a trial's ends, so filtering causes no ripples there.
    spectra = fft.dct(dsp.detrend(raw - raw.mean(2, keepdims=True)))
    frequencies = np.arange(n_times) * sfreq / (2 * n_times)
    inside = (frequencies >= BAND_HZ[0]) & (frequencies <= BAND_HZ[1])
    if not inside.any():
        return np.zeros((len(x), 1, 1), np.int8)
    typical = np.median(np.abs(spectra), 0)
    floor = 0.03 * np.percentile(typical[:, inside], 90, axis=1, keepdims=True) + 1e-12
    spectra *= inside / np.maximum(typical, floor)
    sample = spectra[:: len(x) // 200 + 1].swapaxes(0, 1).reshape(raw.shape[1], -1).clip(-5, 5)
    variances, axes = np.linalg.eigh(sample @ sample.T)
    sources = axes[:, variances >= 1e-3 * variances.max()].T @ spectra
    # Constant padding would look the same in all trials, so it is set to zero.
    is_signal = np.diff(raw, append=raw[..., -1:]).any(1, keepdims=True)
    return (np.sign(fft.idct(sources)) * is_signal).astype(np.int8)


def _words(signs: np.ndarray, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    """Summarise the signal after each sample as a "word": one integer that stores 64 signs.

    `signs` has the shape (trial, source, time), and a source is a principal component of the EEG
    channels. Each bit is the sign of one source at one delay after the starting sample, so similar
    signals have words that differ in few bits. The result has the shape (trial, starting sample).
    """
    n_trials, n_sources, n_times = signs.shape
    n_moments = ceil(_WORD_BITS / n_sources)
    # Signs this far apart are nearly independent. A short trial has to use closer ones.
    spacing = min(sfreq / (2 * (BAND_HZ[1] - BAND_HZ[0])), 0.75 * n_times / n_moments)
    lags = (spacing * np.arange(n_moments)).astype(int)
    n_starts = n_times - lags[-1]
    bits = np.where(signs == 0, rng.integers(2, size=signs.shape, dtype=bool), signs > 0)
    words = np.zeros((n_trials, n_starts), np.uint64)
    for bit in range(_WORD_BITS):
        moment, source = divmod(bit, n_sources)
        words <<= 1
        words |= bits[:, source, lags[moment] : lags[moment] + n_starts]
    return words


def _aligned_copies(signs: np.ndarray, words: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the pairs of trials that are copies with no shift in time, as (pair, 2).

    `words` is (trial, starting sample). A word is a 64-bit integer that summarises a short piece of
    a trial. Only trials with similar words at the same time are then compared in full, using
    `signs`.

    `signs` has the sign of each whitened EEG sample, as (trial, principal component, time).
    """
    n_trials = len(signs)
    words_by_time = words[:, :: ceil(words.shape[1] / 64)].T
    pair_numbers = [
        (first % n_trials) * n_trials + second % n_trials
        for first, second in _similar_words(words_by_time, rng)
    ]
    first, second = np.divmod(pd.unique(np.concatenate(pair_numbers)), n_trials)
    return _confirmed(signs, np.c_[first, second, np.zeros_like(first)], 0, rng)


def _shifted_copies(signs: np.ndarray, words: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the pairs of trials that share a piece of signal at any shift in time, as (pair, 2).

    `words` is (trial, starting sample). A word is a 64-bit integer that summarises a short piece of
    a trial. Two similar words suggest a pair of trials and a shift. Only those candidates are then
    compared in full, using `signs`.

    `signs` has the sign of each whitened EEG sample, as (trial, principal component, time).
    """
    (n_trials, n_starts), n_times = words.shape, signs.shape[2]
    shape = n_trials, n_trials, 2 * n_times
    candidate_numbers = []
    for pair in _similar_words(words.reshape(1, -1), rng):
        (first, second), (first_start, second_start) = np.divmod(pair, n_starts)
        shift = second_start - first_start
        candidate_numbers.append(
            pd.unique(np.ravel_multi_index((first, second, shift + n_times), shape))
        )
    first, second, shift = np.unravel_index(pd.unique(np.concatenate(candidate_numbers)), shape)
    candidates = np.c_[first, second, shift - n_times]
    return _confirmed(signs, candidates, int((1 - MIN_OVERLAP) * n_times), rng)


def _similar_words(words: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield batches of pairs of 64-bit integers that differ in only a few bits.

    Only integers in the same row of `words` are paired. To avoid comparing all pairs, the integers
    are sorted by a key, which is a random subset of their bits. Only integers with equal keys are
    compared. One sort can miss a pair, so the search is repeated with `_N_SORTS` different subsets.

    Each batch has the shape (2, pair), and contains indices into the flattened `words`.
    """
    # The key is long enough that, on average, fewer than one other word has it by chance.
    n_key_bits = ceil(log2(words.shape[1])) + 1
    flat, places = words.ravel(), np.arange(words.size, dtype=np.uint64)
    n_place_bits = ceil(log2(words.size + 1))
    for _ in range(_N_SORTS):
        chosen = rng.choice(_WORD_BITS, n_key_bits, replace=False)
        mask = np.uint64(sum(1 << int(bit) for bit in chosen))
        # The high bits store a hash of the key. The low bits store the word's index, so that
        # the index is still known after sorting.
        hashes = pd.util.hash_array(flat & mask) >> n_place_bits
        entries = np.sort((hashes << n_place_bits | places).reshape(words.shape)).ravel()
        keys, order = entries >> n_place_bits, (entries % (1 << n_place_bits)).astype(np.int64)
        ahead = np.flatnonzero(keys[:-1] == keys[1:])
        for step in range(1, _MAX_PARTNERS + 1):
            ahead = ahead[ahead + step < len(keys)]
            ahead = ahead[keys[ahead] == keys[ahead + step]]
            pairs = np.stack([order[ahead], order[ahead + step]])
            n_wrong = np.bitwise_count(flat[pairs[0]] ^ flat[pairs[1]])
            yield pairs[:, n_wrong <= _MAX_WRONG_BITS]
            if not len(ahead):
                break


def _confirmed(
    signs: np.ndarray, candidates: np.ndarray, max_shift: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the candidate pairs of trials whose signs agree far more than by chance.

    The result has the shape (pair, 2).

    Args:
        signs: The sign of each whitened EEG sample, as (trial, principal component, time).
        candidates: Rows of (first trial, second trial, shift in samples).
        max_shift: Candidates with a larger shift are dropped.
        rng: Draws the random pairs that show how much unrelated trials agree.
    """
    n_trials, _, n_times = signs.shape
    is_pair = candidates[:, 0] != candidates[:, 1]
    candidates = candidates[is_pair & (np.abs(candidates[:, 2]) <= max_shift)]
    if not len(candidates):
        return candidates[:, :2]

    def chance_scale(rows: np.ndarray) -> np.ndarray:
        """Return the factor by which each pair's short overlap increases its chance agreement."""
        return np.sqrt(n_times / (n_times - np.abs(rows[:, 2])))

    size = min(_N_UNRELATED, 20 * n_trials)
    first = rng.integers(n_trials, size=size)
    second = (first + rng.integers(1, n_trials, size)) % n_trials
    unrelated = np.c_[first, second, rng.integers(-max_shift, max_shift + 1, size)]
    # Few random pairs are copies, so their median is that of unrelated trials.
    deviation = (
        np.median(np.abs(_agreement(signs, unrelated)) / chance_scale(unrelated))
        / _MEDIAN_ABS_OF_NORMAL
    )
    threshold = np.clip(MIN_DEVIATIONS * deviation * chance_scale(candidates), MIN_AGREEMENT, 0.95)
    return np.sort(candidates[_agreement(signs, candidates) > threshold, :2])


def _agreement(signs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return how well the signs of two trials agree, from -1 (opposite) to 1 (identical).

    Each of `rows` is (first trial, second trial, shift in samples), and gets one value. That value
    is the mean product of the signs where the two trials overlap after the shift.

    `signs` has the sign of each whitened EEG sample, as (trial, principal component, time).
    """
    _, n_sources, n_times = signs.shape
    padded = np.pad(signs, [(0, 0), (0, 0), (n_times, n_times)])
    moved = sliding_window_view(padded, n_times, axis=2)
    sums = []
    for chunk in np.array_split(rows, ceil(len(rows) / _PAIRS_PER_CHUNK)):
        first, second, shift = chunk.T
        sums.append((signs[first] * moved[second, :, n_times + shift]).sum((1, 2), np.int32))
    return np.concatenate(sums) / (n_sources * (n_times - np.abs(rows[:, 2])))
