"""Measures the time and memory that a saved decoder needs for one trial, on one CPU thread."""

import time
import tracemalloc
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode

from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import networks
from mi_lightning.models.fast.switch import literal_layers

REPEATS = 15


def measure(decoder: Decoder) -> dict[str, float]:
    """Measure the cost of decoding one random trial.

    Returns:
        `flops` (NaN if the decoder has no network), the median `latency` in seconds, and the peak
        `memory` in bytes.
    """
    shape = 1, len(decoder.channels), decoder.n_times
    trial = np.random.default_rng(0).normal(0, 10, shape).astype(np.float32)
    x = torch.from_numpy(decoder.preprocess_cut_trials(trial))
    counts = [count_flops(member.network, x) for member in networks(decoder.model)]
    with threadpool_limits(1):
        seconds = [
            _seconds_taken(lambda: decoder.decode_cut_trials(trial)) for _ in range(REPEATS + 1)
        ]
        memory = peak_bytes(lambda: decoder.decode_cut_trials(trial))
    return {
        "flops": sum(counts) or np.nan,
        "latency": float(np.median(seconds[1:])),  # The first call only warms up.
        "memory": memory,
    }


def count_flops(network: torch.nn.Module, x: torch.Tensor) -> int:
    """Count the floating-point operations of `network(x)`, for the layers as papers define them.

    While counting, mi-lightning's faster versions of layers are switched off. Torch's fused LSTM
    and attention kernels are also switched off, because the counter would miss their operations.
    """
    was_enabled = torch.backends.mkldnn.enabled
    torch.backends.mkldnn.enabled = False  # type: ignore[assignment]
    try:
        with literal_layers(), sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as mode:
            network(x)
    finally:
        torch.backends.mkldnn.enabled = was_enabled
    return mode.get_total_flops()


def peak_bytes(work: Callable[[], object]) -> int:
    """Return the peak memory of `work()` in bytes, adding torch's peak and numpy's peak.

    The two peaks are measured separately, so `work` is called twice.
    """
    with _TensorMemoryTracker() as tensors:
        work()
    tracemalloc.start()
    try:
        work()
        return tensors.peak + tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _seconds_taken(work: Callable[[], object]) -> float:
    """Return the seconds that `work()` takes."""
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


class _TensorMemoryTracker(TorchDispatchMode):
    """Tracks the tensors created inside a `with` block. `peak` is their peak memory in bytes."""

    def __init__(self) -> None:
        super().__init__()
        self.peak = 0
        self._alive: dict[int, int] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Run one torch operation, and count the memory of its outputs until they are freed."""
        out = func(*args, **(kwargs or {}))
        inputs = _storages((args, kwargs))  # A view or an in-place result needs no new memory.
        for address, storage in _storages(out).items():
            if address not in inputs:
                self._alive[address] = storage.nbytes()
                weakref.finalize(storage, self._alive.pop, address, None)
        self.peak = max(self.peak, sum(self._alive.values()))
        return out


def _storages(values: Any) -> dict[int, torch.UntypedStorage]:
    """Return the storage of each tensor in a nested structure, by its address."""
    storages = [leaf.untyped_storage() for leaf in tree_leaves(values) if torch.is_tensor(leaf)]
    return {storage.data_ptr(): storage for storage in storages}
