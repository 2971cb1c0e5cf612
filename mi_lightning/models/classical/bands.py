"""Trials filtered into a band, and their covariances there, which folds and runs can share."""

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

CHUNK_VALUES = 1_000_000  # filtered at a time, so that a filter bank never copies a whole fold
KEPT_BYTES = 2**28


def chunks(x: np.ndarray) -> Iterator[np.ndarray]:
    """In double precision, and without each trial's offset."""
    size = max(1, CHUNK_VALUES // x[0].size)
    for start in range(0, len(x), size):
        part = x[start : start + size].astype(np.float64)
        part -= part.mean(axis=-1, keepdims=True)
        yield part


def filtered(x: np.ndarray, band: list[float], sfreq: float) -> np.ndarray:
    return _bandpass(sfreq, *band).transform(x)


def band_covariances(x: np.ndarray, band: list[float], sfreq: float) -> np.ndarray:
    return np.concatenate([covariances(filtered(part, band, sfreq)) for part in chunks(x)])


@cache
def _bandpass(sfreq: float, low: float, high: float) -> Bandpass:
    return Bandpass(sfreq, low=low, high=high)


# By a trial's digest and shape, the band and the rate. Those used longest ago come first.
_kept: OrderedDict[tuple, np.ndarray] = OrderedDict()


@dataclass(frozen=True)
class Mixed:
    """Preprocessed trials that are `matrix @ trial` plus an offset, as after `zscore`.

    Filtering commutes with that, so their covariances follow from those of the trials as they were
    cut. Those depend on nothing that is fitted, so the process keeps them for other folds and
    models. Without this, every fold would filter every trial, which takes longer than the fit.

    Args:
        matrix: (output channel, channel).
        source: Each trial as it was cut, (channel, time).
        digests: Of each one's samples.
    """

    matrix: np.ndarray
    source: list[np.ndarray]
    digests: list[bytes]

    @classmethod
    def of(cls, matrix: np.ndarray, trials: Trials, rows: np.ndarray) -> Self:
        """From these rows of `trials`. It has no way to the other rows."""
        x = np.asarray(trials.x)
        source = [x[row] for row in rows]
        # The cache's digests are of its read-only array, and say nothing of a changed copy.
        if trials.signal_digests is not None and not x.flags.writeable:
            return cls(matrix, source, [trials.signal_digests[row].tobytes() for row in rows])
        digests = [hashlib.sha256(np.ascontiguousarray(trial).data).digest() for trial in source]
        return cls(matrix, source, digests)

    def covariances(self, band: list[float], sfreq: float) -> np.ndarray:
        """(trial, output channel, output channel), in this band."""
        found = _shared_covariances(self.source, self.digests, band, sfreq)
        gains = self.matrix.diagonal()
        if np.array_equal(self.matrix, np.diag(gains)):
            return found * np.outer(gains, gains)
        return self.matrix @ found @ self.matrix.T


def _shared_covariances(
    source: list[np.ndarray], digests: list[bytes], band: list[float], sfreq: float
) -> np.ndarray:
    keys = [(digest, source[0].shape, *band, sfreq) for digest in digests]
    found = {key: _kept.pop(key, None) for key in dict.fromkeys(keys)}
    new = [index for index, key in enumerate(keys) if found[key] is None]
    size = max(1, CHUNK_VALUES // source[0].size)
    for start in range(0, len(new), size):
        part = new[start : start + size]
        computed = band_covariances(np.stack([source[index] for index in part]), band, sfreq)
        found |= {keys[index]: own.copy() for index, own in zip(part, computed, strict=True)}
    _kept.update(found)  # type: ignore[arg-type]
    result = np.stack([_kept[key] for key in keys])
    while len(_kept) * (result[0].nbytes + 500) > KEPT_BYTES:  # an entry's own size counts too
        _kept.popitem(last=False)
    return result
