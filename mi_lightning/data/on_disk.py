"""A long recording that stays in its file, so that memory follows the channels that are used."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mi_lightning.data import memory

PART_BYTES = 128_000_000  # a larger signal is left on disk, and read in parts of this size


@dataclass(frozen=True)
class SignalOnDisk:
    """Stands in for a float64 array (channel, time), and reads only what is indexed.

    Args:
        read: Gives the samples of these rows, from a first sample to one before a last.
        shape: The numbers of channels and of samples.
        origin: Names the file in messages.
    """

    read: Callable[[np.ndarray, int, int], np.ndarray]
    shape: tuple[int, int]
    origin: str
    ndim = 2

    def __getitem__(self, key: Any) -> np.ndarray:
        """Takes rows, or rows and a slice of time, as an array does."""
        keys = key if isinstance(key, tuple) else (key, slice(None))
        channels, times = (slice(None) if each is Ellipsis else each for each in keys[-2:])
        rows = np.arange(self.shape[0])[channels]
        start, stop, step = times.indices(self.shape[1])
        n_bytes = 8.0 * rows.size * (stop - start)
        memory.require(2 * n_bytes, self.origin, memory.FEWER_CHANNELS)
        samples = self.read(np.atleast_1d(rows), start, stop)[:, ::step]
        return samples if rows.ndim else samples[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def scaled_rows(signal: Any, rows: list[int], scale: np.ndarray) -> Any:
    """Some channels of a signal as float64, each times its factor. What is on disk stays there.

    Args:
        signal: An array (..., channel, time), or a `SignalOnDisk`.
        rows: The channels to take.
        scale: A factor for every channel of `signal`, as (channel, 1).
    """
    if not isinstance(signal, SignalOnDisk):
        taken = signal.take(rows, axis=-2).astype(np.float64, copy=False)
        taken *= scale[rows]
        return taken

    def read(wanted: np.ndarray, start: int, stop: int) -> np.ndarray:
        stored = np.array(rows)[wanted]
        samples = signal.read(stored, start, stop)
        samples *= scale[stored]
        return samples

    return SignalOnDisk(read, (len(rows), signal.shape[1]), signal.origin)


def signal_digest(signal: Any) -> bytes:
    """The SHA-256 of all of a signal's samples, whether it is an array or on disk.

    Run folders hold this digest, so it must cover the channels that are not used, too.
    """
    if not isinstance(signal, SignalOnDisk):
        return hashlib.sha256(np.ascontiguousarray(signal).data).digest()
    digest = hashlib.sha256()
    n_rows = max(PART_BYTES // (8 * signal.shape[1]), 1)
    for first in range(0, signal.shape[0], n_rows):
        digest.update(np.ascontiguousarray(signal[first : first + n_rows]).data)
    return digest.digest()
