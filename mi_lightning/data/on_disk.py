"""Read a long recording from its file on demand, so that unused channels take up no memory."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mi_lightning.data import memory

PART_BYTES = 128_000_000  # A larger signal is left on disk, and is read in parts of this size.


@dataclass(frozen=True)
class SignalOnDisk:
    """Acts like a float64 array (channel, time), but reads only the indexed part from a file.

    Attributes:
        read: A function `read(rows, start, stop)` that returns those channels as an array, from
            sample `start` up to, but not including, sample `stop`.
        shape: The number of channels and the number of samples.
        origin: The name of the file, for messages.
    """

    read: Callable[[np.ndarray, int, int], np.ndarray]
    shape: tuple[int, int]
    origin: str
    ndim = 2

    def __getitem__(self, key: Any) -> np.ndarray:
        """Read `signal[channels]` or `signal[channels, start:stop]` from the file."""
        indices = key if isinstance(key, tuple) else (key, slice(None))
        channels, times = [slice(None) if index is Ellipsis else index for index in indices[-2:]]
        rows = np.arange(self.shape[0])[channels]
        start, stop, step = times.indices(self.shape[1])
        n_bytes = memory.FLOAT64_BYTES * rows.size * (stop - start)
        memory.require(2 * n_bytes, self.origin, memory.FEWER_CHANNELS)
        samples = self.read(np.atleast_1d(rows), start, stop)[:, ::step]
        is_single_channel = rows.ndim == 0
        return samples[0] if is_single_channel else samples

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """Read the whole signal. NumPy calls this in `np.asarray(signal)`."""
        return np.asarray(self[:], dtype)


def scaled_rows(signal: Any, rows: list[int], scale: np.ndarray) -> Any:
    """Pick some channels of a signal, and multiply each by its own factor.

    Args:
        signal: An array (..., channel, time), or a `SignalOnDisk`.
        rows: The indices of the channels to pick.
        scale: A factor for every channel of `signal`, as (channel, 1).

    Returns:
        A new float64 array. If `signal` is on disk, the result is a `SignalOnDisk` too, which picks
        and scales whenever it is read.
    """
    if not isinstance(signal, SignalOnDisk):
        picked = signal.take(rows, axis=-2).astype(np.float64, copy=False)
        picked *= scale[rows]
        return picked

    def read_scaled(wanted: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Read and scale some of the picked channels. `wanted` contains indices into `rows`."""
        rows_in_file = np.array(rows)[wanted]
        samples = signal.read(rows_in_file, start, stop)
        samples *= scale[rows_in_file]
        return samples

    return SignalOnDisk(read_scaled, (len(rows), signal.shape[1]), signal.origin)


def signal_digest(signal: Any) -> bytes:
    """Return the SHA-256 of all the samples of an array or a `SignalOnDisk`.

    The folder of each training run saves a checksum of its data, which is built from this hash. So
    the result must be the same for an array and for a `SignalOnDisk`, and must also cover the
    channels that are not used.
    """
    if not isinstance(signal, SignalOnDisk):
        return hashlib.sha256(np.ascontiguousarray(signal).data).digest()
    digest = hashlib.sha256()
    rows_per_part = max(PART_BYTES // (memory.FLOAT64_BYTES * signal.shape[1]), 1)
    for first in range(0, signal.shape[0], rows_per_part):
        digest.update(np.ascontiguousarray(signal[first : first + rows_per_part]).data)
    return digest.digest()
