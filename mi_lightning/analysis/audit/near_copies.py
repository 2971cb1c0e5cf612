"""Finds trials with nearly the same waveform: noisy or filtered copies, and shifted windows.

Trials are whitened and reduced to their signs, so that no rhythm or artefact can make two alike.
Comparing every pair at every shift would take quadratic time. So each short piece of a trial
becomes a 64-bit hash of its signs, and only trials with nearly the same hash somewhere are compared
in full. Such hashes are found by sorting on random subsets of bits (locality-sensitive hashing).
"""

from collections.abc import Iterator
from math import ceil, log2

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy import signal as dsp

from mi_lightning.analysis.audit.design import TrialsAndFolds
from mi_lightning.analysis.audit.features import dct_frequencies

BAND_HZ = (4.0, 30.0)
N_CHANNELS = 4
MIN_AGREEMENT = 0.5  # Agreement runs from -1 to 1. This value matches a correlation of 0.7.
MIN_DEVIATIONS = 8  # Copies agree by this many standard deviations more than unrelated trials.
MIN_OVERLAP = 0.2  # Shifted windows must share at least this fraction of a trial.
_TARGET_RATE_HZ = 200.0  # Faster signals are decimated to about this rate.
_HASH_BITS = 64
_MAX_WRONG_BITS = 13  # Trials are compared in full if two hashes differ in at most this many bits.
_N_BIT_SUBSETS = 12  # Each subset of bits is another chance to bring two similar hashes together.
_MAX_PARTNERS = 20  # After a sort, a hash is paired with at most this many others with its key.
_N_UNRELATED = 4000  # This many random pairs show how much unrelated trials agree.
_PAIRS_PER_CHUNK = 1000
_MAX_ALIGNED_PIECES = 64  # This many pieces of a trial are enough to find a copy with no shift.
_MAX_THRESHOLD = 0.95  # Trials that agree more than this are always copies.
_MAX_COVARIANCE_TRIALS = 200
_MIN_RELATIVE_AMPLITUDE = 0.03  # Whitening treats no frequency as weaker than this.
_MIN_RELATIVE_VARIANCE = 1e-3  # A weaker principal component is dropped.
_MAX_WHITENED_AMPLITUDE = 5  # Larger values are clipped for the covariance, as likely artefacts.
_MAX_PIECE_FRACTION = 0.75  # A hashed piece covers at most this fraction of a trial.
_MEDIAN_ABS_OF_NORMAL = 0.6745  # This is the median of |z| for a standard normal z.


def near_copies(dataset: TrialsAndFolds) -> np.ndarray:
    """Return the rows of each pair of trials with nearly the same waveform, as (pair, 2).

    This finds copies that were filtered or had noise added. If the files contain trials that are
    already cut, it also finds trials of one session that overlap in time. The signal is whitened,
    and trials are then compared only by whether each sample is positive or negative.
    """
    trials, rng = dataset.trials, np.random.default_rng(0)
    stride = max(int(trials.sfreq / _TARGET_RATE_HZ), 1)
    signs = _whitened_signs(trials.x, trials.sfreq)[..., ::stride]
    if not signs.any():
        return np.empty((0, 2), np.int64)
    # Similar short pieces of signal get similar hashes, which suggest the pairs to compare in full.
    hashes = _hash_pieces(signs, trials.sfreq / stride, rng)
    pairs = [_aligned_copies(signs, hashes, rng)]
    # In a continuous recording, the onsets already show which trials overlap.
    if dataset.is_already_epoched:
        for rows in trials.table.groupby(["subject", "session"]).indices.values():
            pairs.append(rows[_shifted_copies(signs[rows], hashes[rows], rng)])
    return np.unique(np.concatenate(pairs), axis=0)


def _whitened_signs(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Whiten a few channels of `x`, and keep only the sign of each sample.

    Whitening makes the spectrum flat and the channels uncorrelated, so that a strong rhythm cannot
    make two different trials look alike. With only signs, a large artefact cannot do so either.

    Returns:
        An array of (trial, principal component, time) with 1 or -1, and 0 where a trial is padded.
    """
    spread_channels = np.unique(np.linspace(0, x.shape[1] - 1, N_CHANNELS).astype(int))
    raw = x[:, spread_channels]
    # The cosine transform mirrors a trial's ends, so filtering causes no ripples there.
    spectra = fft.dct(dsp.detrend(raw - raw.mean(axis=2, keepdims=True)))
    frequencies = dct_frequencies(raw.shape[2], sfreq)
    in_band = (frequencies >= BAND_HZ[0]) & (frequencies <= BAND_HZ[1])
    if not in_band.any():
        return np.zeros((len(x), 1, 1), np.int8)
    _flatten_spectra(spectra, in_band)
    components = fft.idct(_principal_axes(spectra).T @ spectra)
    # A file may pad its short trials with a constant, so that no channel changes there. That would
    # look the same in all trials, so it is set to zero.
    is_changing = np.diff(raw, append=raw[..., -1:]).any(axis=1, keepdims=True)
    return (np.sign(components) * is_changing).astype(np.int8)


def _flatten_spectra(spectra: np.ndarray, in_band: np.ndarray) -> None:
    """Scale `spectra` in place, so that every frequency in the band has a typical amplitude of 1.

    `spectra` is (trial, channel, frequency). Frequencies where `in_band` is False become zero.
    """
    typical = np.median(np.abs(spectra), axis=0)
    # A frequency that was filtered out contains only noise, which must not be amplified in full.
    strong = np.percentile(typical[:, in_band], 90, axis=1, keepdims=True)
    floor = _MIN_RELATIVE_AMPLITUDE * strong + 1e-12
    spectra *= in_band / np.maximum(typical, floor)


def _principal_axes(spectra: np.ndarray) -> np.ndarray:
    """Return the weights that mix the channels into uncorrelated components.

    `spectra` has the real coefficients of a cosine transform, as (trial, channel, frequency). Every
    frequency was scaled to a typical amplitude of 1, so no strong rhythm decides the weights. The
    result is (channel, component). Components with almost no variance are dropped.
    """
    n_trials, n_channels, _ = spectra.shape
    some_trials = spectra[:: n_trials // _MAX_COVARIANCE_TRIALS + 1]
    by_channel = some_trials.swapaxes(0, 1).reshape(n_channels, -1)
    # Large values are probably artefacts, which must not dominate the covariance.
    by_channel = by_channel.clip(-_MAX_WHITENED_AMPLITUDE, _MAX_WHITENED_AMPLITUDE)
    variances, axes = np.linalg.eigh(by_channel @ by_channel.T)
    return axes[:, variances >= _MIN_RELATIVE_VARIANCE * variances.max()]


def _hash_pieces(signs: np.ndarray, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    """Compute a 64-bit hash of every short piece of every trial, as (trial, start of the piece).

    A hash is simply the signs of 64 samples, taken at evenly spaced times (lags) within the piece.
    So similar pieces have hashes that differ in only a few bits.

    `signs` is (trial, component, time), where a component is a mixture of channels. Each value is 1
    for a positive sample, -1 for a negative one, or 0 for padding.
    """
    n_trials, n_components, n_times = signs.shape
    n_lags = ceil(_HASH_BITS / n_components)
    # Samples that are closer than 1 / (2 * bandwidth) seconds are not independent. So the lags are
    # that far apart, unless the trial is too short for it.
    bandwidth_hz = BAND_HZ[1] - BAND_HZ[0]
    lag_step = min(sfreq / (2 * bandwidth_hz), _MAX_PIECE_FRACTION * n_times / n_lags)
    lags = (lag_step * np.arange(n_lags)).astype(int)
    n_starts = n_times - lags[-1]
    # A sign of 0 marks padding. It gets random bits, so that padded pieces do not match.
    bits = np.where(signs == 0, rng.integers(2, size=signs.shape, dtype=bool), signs > 0)
    hashes = np.zeros((n_trials, n_starts), np.uint64)
    for bit in range(_HASH_BITS):
        lag, component = lags[bit // n_components], bit % n_components
        hashes <<= 1
        hashes |= bits[:, component, lag : lag + n_starts]
    return hashes


def _aligned_copies(signs: np.ndarray, hashes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the pairs of trials that are copies with no shift in time, as (pair, 2).

    To save time, two trials are compared in full only if they have similar hashes at the same time.

    Args:
        signs: The sign of each whitened EEG sample, as (trial, principal component, time).
        hashes: A 64-bit hash of each short piece of signal, as (trial, start of the piece). Similar
            pieces have hashes that differ in few bits.
        rng: The source of random numbers.
    """
    n_trials, n_starts = hashes.shape
    hashes_by_start = hashes[:, :: ceil(n_starts / _MAX_ALIGNED_PIECES)].T
    # Each pair of trials is packed into one integer, so that repeated pairs are quick to remove.
    pair_shape, packed_pairs = (n_trials, n_trials), []
    for first_index, second_index in _find_similar_hashes(hashes_by_start, rng):
        # The index of a hash is start * n_trials + trial, so the remainder is the trial.
        first, second = first_index % n_trials, second_index % n_trials
        packed_pairs.append(np.ravel_multi_index((first, second), pair_shape))
    first, second = np.unravel_index(pd.unique(np.concatenate(packed_pairs)), pair_shape)
    shifts, max_shift = np.zeros_like(first), 0
    return _keep_true_copies(signs, np.column_stack([first, second, shifts]), max_shift, rng)


def _shifted_copies(signs: np.ndarray, hashes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the pairs of trials that share a piece of signal at any shift in time, as (pair, 2).

    Two similar hashes suggest a pair of trials and a shift. To save time, only these candidates are
    compared in full.

    Args:
        signs: The sign of each whitened EEG sample, as (trial, principal component, time).
        hashes: A 64-bit hash of each short piece of signal, as (trial, start of the piece). Similar
            pieces have hashes that differ in few bits.
        rng: The source of random numbers.
    """
    n_trials, n_starts = hashes.shape
    n_times = signs.shape[2]
    # Each candidate (first, second, shift) is packed into one integer, so that repeated candidates
    # are quick to remove. For that, adding `n_times` makes the shift positive.
    shape = (n_trials, n_trials, 2 * n_times)
    packed = []
    for first_index, second_index in _find_similar_hashes(hashes.reshape(1, -1), rng):
        # The index of a hash is trial * n_starts + start.
        first, first_start = np.divmod(first_index, n_starts)
        second, second_start = np.divmod(second_index, n_starts)
        positive_shift = second_start - first_start + n_times
        batch = np.ravel_multi_index((first, second, positive_shift), shape)
        packed.append(pd.unique(batch))
    first, second, positive_shift = np.unravel_index(pd.unique(np.concatenate(packed)), shape)
    candidates = np.column_stack([first, second, positive_shift - n_times])
    max_shift = int((1 - MIN_OVERLAP) * n_times)
    return _keep_true_copies(signs, candidates, max_shift, rng)


def _find_similar_hashes(hashes: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield the pairs of 64-bit hashes that differ in only a few bits, in batches.

    `hashes` is a matrix, and only two hashes in the same row can form a pair. Each batch has the
    shape (2, pair), and contains indices into `hashes.ravel()`.

    Comparing all pairs would be slow. So two hashes are compared only if they have the same key,
    which is a random subset of their bits. That can miss a pair, so several subsets are tried.
    """
    # The key is long enough that, on average, fewer than one other hash has it by chance.
    n_key_bits = ceil(log2(hashes.shape[1])) + 1
    flat_hashes = hashes.ravel()
    for _ in range(_N_BIT_SUBSETS):
        key_bits = rng.choice(_HASH_BITS, n_key_bits, replace=False)
        key_mask = np.uint64(sum(1 << int(bit) for bit in key_bits))
        keys = (flat_hashes & key_mask).reshape(hashes.shape)
        for pairs in _pairs_with_equal_keys(keys):
            first, second = pairs
            n_different_bits = np.bitwise_count(flat_hashes[first] ^ flat_hashes[second])
            yield pairs[:, n_different_bits <= _MAX_WRONG_BITS]


def _pairs_with_equal_keys(keys: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the pairs of equal integers within each row of `keys`, in batches.

    Each batch has the shape (2, pair), and contains indices into `keys.ravel()`. If very many keys
    are equal, each is paired only with the next `_MAX_PARTNERS` of them.
    """
    sorted_keys, original_indices = _group_equal_keys(keys)
    # Equal keys are now neighbours. So each is compared with the key 1, 2, 3, ... places later.
    positions = np.flatnonzero(sorted_keys[:-1] == sorted_keys[1:])
    for step in range(1, _MAX_PARTNERS + 1):
        positions = positions[positions + step < len(sorted_keys)]
        positions = positions[sorted_keys[positions] == sorted_keys[positions + step]]
        yield np.stack([original_indices[positions], original_indices[positions + step]])
        if not len(positions):
            break


def _group_equal_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reorder each row of the integer array `keys`, so that equal values become neighbours.

    `np.sort` is quicker than `np.argsort`. So each key and its index are packed into one 64-bit
    integer, and these integers are sorted. To make room for the index, the key is shortened.

    Returns:
        Two flat arrays: the shortened keys in their new order, and the index that each had in
        `keys.ravel()`.
    """
    n_index_bits = ceil(log2(keys.size + 1))
    # Hashing mixes a key's bits. Otherwise, keys that differ only in the dropped bits would merge.
    short_keys = pd.util.hash_array(keys.ravel()) >> n_index_bits
    # The key is in the high bits, so it decides the order. The index is in the low bits.
    packed = (short_keys << n_index_bits) | np.arange(keys.size, dtype=np.uint64)
    packed = np.sort(packed.reshape(keys.shape)).ravel()
    sorted_keys = packed >> n_index_bits
    original_indices = (packed % (1 << n_index_bits)).astype(np.int64)
    return sorted_keys, original_indices


def _keep_true_copies(
    signs: np.ndarray, candidates: np.ndarray, max_shift: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the candidate pairs of trials that really are copies, as (pair, 2).

    The agreement of two trials is 1 if all their samples have the same sign, about 0 by chance, and
    -1 if all signs are opposite. Copies must agree far more than random pairs do: by
    `MIN_DEVIATIONS` standard deviations, within fixed limits.

    Args:
        signs: The sign of each whitened EEG sample, as (trial, principal component, time).
        candidates: Rows of (first trial, second trial, shift in samples).
        max_shift: Candidates with a larger shift are dropped.
        rng: Draws the random pairs that show how much unrelated trials agree.
    """
    n_trials, _, n_times = signs.shape
    first, second, shift = candidates.T
    candidates = candidates[(first != second) & (np.abs(shift) <= max_shift)]
    if not len(candidates):
        return candidates[:, :2]

    def noise_factor(pairs: np.ndarray) -> np.ndarray:
        """Return how much noisier the agreement is because a shift leaves fewer shared samples."""
        n_shared_samples = n_times - np.abs(pairs[:, 2])
        return np.sqrt(n_times / n_shared_samples)

    n_random = min(_N_UNRELATED, 20 * n_trials)
    first = rng.integers(n_trials, size=n_random)
    second = (first + rng.integers(1, n_trials, n_random)) % n_trials  # This is any other trial.
    shift = rng.integers(-max_shift, max_shift + 1, n_random)
    random_pairs = np.column_stack([first, second, shift])
    # Estimate the standard deviation of the agreement between unrelated trials. It is derived from
    # the median, as for a normal distribution, because a few of the random pairs may be copies.
    random_agreement = np.abs(_agreement(signs, random_pairs)) / noise_factor(random_pairs)
    robust_std = np.median(random_agreement) / _MEDIAN_ABS_OF_NORMAL
    thresholds = MIN_DEVIATIONS * robust_std * noise_factor(candidates)
    is_copy = _agreement(signs, candidates) > np.clip(thresholds, MIN_AGREEMENT, _MAX_THRESHOLD)
    return np.sort(candidates[is_copy, :2])


def _agreement(signs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return how well the signs of two trials agree, from -1 (opposite) to 1 (identical).

    Each of `rows` is (first trial, second trial, shift in samples), and gets one value. That value
    is the mean product of the signs where the two trials overlap after the shift.

    `signs` has the sign of each whitened EEG sample, as (trial, principal component, time).
    """
    _, n_components, n_times = signs.shape
    padded = np.pad(signs, [(0, 0), (0, 0), (n_times, n_times)])
    # This view has every shift of every trial, as (trial, component, n_times + shift, time).
    all_shifts = sliding_window_view(padded, n_times, axis=2)
    sums = []
    for chunk in np.array_split(rows, ceil(len(rows) / _PAIRS_PER_CHUNK)):
        first, second, shift = chunk.T
        products = signs[first] * all_shifts[second, :, n_times + shift]  # (pair, component, time)
        sums.append(products.sum(axis=(1, 2), dtype=np.int32))
    return np.concatenate(sums) / (n_components * (n_times - np.abs(rows[:, 2])))
