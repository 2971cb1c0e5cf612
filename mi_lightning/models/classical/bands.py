"""Trials filtered into a band, and their covariances there, which folds and runs can share."""

import hashlib
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from mi_lightning.data.covariances import covariances
from mi_lightning.data.preprocessing.bandpass import Bandpass

CHUNK_VALUES = 1_000_000  # filtered at a time, so that a filter bank never copies a whole fold
KEPT_BYTES = 2**28


def chunks(x: np.ndarray) -> Iterator[np.ndarray]:
    """In double precision, and without each trial's offset."""
    size = max(1, CHUNK_VALUES // x[0].size)
    for start in range(0, len(x), size):
        part = x[start : start + size]
        yield part - part.mean(axis=-1, keepdims=True, dtype=np.float64)


def filtered(x: np.ndarray, band: list[float], sfreq: float) -> np.ndarray:
    return _bandpass(sfreq, *band).transform(x)


def band_covariances(x: np.ndarray, band: list[float], sfreq: float) -> np.ndarray:
    return np.concatenate([covariances(filtered(part, band, sfreq)) for part in chunks(x)])


@cache
def _bandpass(sfreq: float, low: float, high: float) -> Bandpass:
    return Bandpass(sfreq, low=low, high=high)


@dataclass(frozen=True)
class Mixed:
    """Preprocessed trials that are `matrix @ source` plus an offset.

    Filtering commutes with that, so a trial's covariance follows from its source's, which depends
    on nothing fitted. It is kept by the source's content, for whichever fit next has that trial.
    """

    matrix: np.ndarray
    source: list[np.ndarray]

    @cached_property
    def _digests(self) -> list[bytes]:
        return [hashlib.sha256(np.ascontiguousarray(trial).data).digest() for trial in self.source]

    def covariances(self, band: list[float], sfreq: float) -> np.ndarray:
        pairs = zip(self.source, self._digests, strict=True)
        found = np.stack([_kept_covariance(*pair, band, sfreq) for pair in pairs])
        return self.matrix @ found @ self.matrix.T


_kept: OrderedDict[tuple, np.ndarray] = OrderedDict()


def _kept_covariance(
    trial: np.ndarray, digest: bytes, band: list[float], sfreq: float
) -> np.ndarray:
    key = digest, trial.shape, *band, sfreq
    if (found := _kept.pop(key, None)) is None:
        (found,) = band_covariances(trial[None], band, sfreq)
    _kept[key] = found
    while len(_kept) * (found.nbytes + 500) > KEPT_BYTES:  # an entry's own size counts too
        _kept.popitem(last=False)
    return found
