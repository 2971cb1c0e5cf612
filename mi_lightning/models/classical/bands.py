"""This module filters trials into frequency bands, and computes their covariances in each band.

Filtering takes longer than fitting a classical model. So the process keeps each trial's covariance
in a cache, from which other folds and models can take it.
"""

import hashlib
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from mi_lightning.data.covariances import covariances
from mi_lightning.data.preprocessing.bandpass import Bandpass
from mi_lightning.data.trials import Trials

# About this many samples are filtered at a time, so that a filter bank never copies a whole fold.
CHUNK_VALUES = 1_000_000
MAX_CACHE_BYTES = 2**28
_ENTRY_OVERHEAD_BYTES = 500  # what an entry of the cache takes besides its covariance's values

# A key holds a trial's digest and shape, the band's edges and the sampling rate. The entries that
# were used longest ago come first.
_covariance_cache: OrderedDict[tuple, np.ndarray] = OrderedDict()


def centred_chunks(x: np.ndarray) -> Iterator[np.ndarray]:
    """Yield `x` (trial, channel, time) a few trials at a time, as float64 copies.

    Each channel's mean over time is subtracted, separately in each trial.
    """
    trials_per_chunk = max(1, CHUNK_VALUES // x[0].size)
    for start in range(0, len(x), trials_per_chunk):
        chunk = x[start : start + trials_per_chunk].astype(np.float64)
        chunk -= chunk.mean(axis=-1, keepdims=True)
        yield chunk


def filter_to_band(x: np.ndarray, band: list[float], sfreq: float) -> np.ndarray:
    """Apply a zero-phase band-pass filter to each trial, and keep the shape.

    Args:
        x: The trials, (trial, channel, time).
        band: The [low, high] edges in Hz.
        sfreq: The sampling rate in Hz.
    """
    return _bandpass_filter(sfreq, *band).transform(x)


def band_covariances(x: np.ndarray, band: list[float], sfreq: float) -> np.ndarray:
    """Filter each trial to a band and return its covariance, without using the cache.

    Args:
        x: The trials, (trial, channel, time).
        band: The [low, high] edges in Hz.
        sfreq: The sampling rate in Hz.

    Returns:
        An array (trial, channel, channel).
    """
    per_chunk = [covariances(filter_to_band(chunk, band, sfreq)) for chunk in centred_chunks(x)]
    return np.concatenate(per_chunk)


@cache
def _bandpass_filter(sfreq: float, low: float, high: float) -> Bandpass:
    """Design the band-pass filter from `low` to `high` Hz. The result is cached."""
    return Bandpass(sfreq, low=low, high=high)


@dataclass(frozen=True)
class CachedCovariances:
    """Provides the covariances of a fold's preprocessed trials, from a cache that all folds share.

    Preprocessing steps such as `zscore` turn a trial into `matrix @ trial` plus an offset.
    Band-pass filtering gives the same result before or after such a step. So if the original trial
    has the covariance C in a band, the preprocessed trial has `matrix @ C @ matrix.T`. The matrix
    differs between folds, but C does not, and so C is cached.

    Attributes:
        matrix: The effect of the fold's preprocessing, (output channel, channel).
        source: Each trial (channel, time) as it was cut from its recording.
        digests: A hash of each trial's samples, which identifies the trial in the cache.
    """

    matrix: np.ndarray
    source: list[np.ndarray]
    digests: list[bytes]

    @classmethod
    def from_rows(cls, matrix: np.ndarray, trials: Trials, rows: np.ndarray) -> Self:
        """Collect the trials at `rows`, so that their covariances can be looked up later.

        No covariance is computed yet. Each trial only gets a digest (hash), its key in the cache.

        The result keeps no reference to `trials`, so a model that is fitted on it cannot read other
        trials, such as test trials.

        Args:
            matrix: The fold's preprocessing as a matrix that mixes the channels, (output channel,
                channel).
            trials: All trials, before that preprocessing.
            rows: The indices of the trials to include.
        """
        x = np.asarray(trials.x)
        signals = [x[row] for row in rows]
        # The trials may have been loaded with digests. Those are certain to be still correct only
        # if the signal is read-only.
        is_read_only = not x.flags.writeable
        if trials.signal_digests is not None and is_read_only:
            return cls(matrix, signals, [trials.signal_digests[row].tobytes() for row in rows])
        digests = [hashlib.sha256(np.ascontiguousarray(trial).data).digest() for trial in signals]
        return cls(matrix, signals, digests)

    def covariances(self, band: list[float], sfreq: float) -> np.ndarray:
        """Return the preprocessed trials' covariances in a band.

        Preprocessing multiplies each trial by `self.matrix`, which scales or mixes its channels.
        So the cached covariances of the original trials are transformed by that matrix.

        Args:
            band: The [low, high] edges in Hz.
            sfreq: The sampling rate in Hz.

        Returns:
            An array (trial, channel, channel), for the channels that preprocessing gives.
        """
        original = _cached_covariances(self.source, self.digests, band, sfreq)
        gains = self.matrix.diagonal()
        if np.array_equal(self.matrix, np.diag(gains)):  # Scaling alone needs no matrix products.
            return original * np.outer(gains, gains)
        return self.matrix @ original @ self.matrix.T


def _cached_covariances(
    source: list[np.ndarray], digests: list[bytes], band: list[float], sfreq: float
) -> np.ndarray:
    """Return each trial's covariance in a band, as (trial, channel, channel).

    `source` lists the trials (channel, time), and `digests` lists their hashes. Only covariances
    that are missing from the cache are computed. If the cache grows beyond `MAX_CACHE_BYTES`, the
    least recently used entries are deleted.
    """
    keys = [(digest, source[0].shape, *band, sfreq) for digest in digests]
    # Entries are taken out and put back at the end, which marks them as the most recently used.
    found = {key: _covariance_cache.pop(key, None) for key in dict.fromkeys(keys)}
    missing = [index for index, key in enumerate(keys) if found[key] is None]
    trials_per_chunk = max(1, CHUNK_VALUES // source[0].size)
    for start in range(0, len(missing), trials_per_chunk):
        indices = missing[start : start + trials_per_chunk]
        computed = band_covariances(np.stack([source[index] for index in indices]), band, sfreq)
        for index, covariance in zip(indices, computed, strict=True):
            found[keys[index]] = covariance.copy()  # A view would keep the whole chunk in memory.
    _covariance_cache.update(found)  # type: ignore[arg-type]
    result = np.stack([_covariance_cache[key] for key in keys])

    entry_bytes = result[0].nbytes + _ENTRY_OVERHEAD_BYTES
    while len(_covariance_cache) * entry_bytes > MAX_CACHE_BYTES:
        _covariance_cache.popitem(last=False)
    return result
