"""What a saved decoder costs to run on one trial, on one thread of this machine's CPU."""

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
    shape = 1, len(decoder.channels), decoder.n_times
    trial = np.random.default_rng(0).normal(0, 10, shape).astype(np.float32)
    x = torch.from_numpy(decoder.preprocess_cut(trial))
    counts = [count_flops(member.network, x) for member in networks(decoder.model)]
    with threadpool_limits(1):
        seconds = [_time(lambda: decoder.decode_cut(trial)) for _ in range(REPEATS + 1)]
        memory = peak_bytes(lambda: decoder.decode_cut(trial))
    return {
        "flops": sum(counts) or np.nan,
        "latency": float(np.median(seconds[1:])),
        "memory": memory,
    }


def count_flops(network: torch.nn.Module, x: torch.Tensor) -> int:
    """Of the layers as papers draw them. Fused LSTM and attention kernels would go uncounted."""
    fused, torch.backends.mkldnn.enabled = torch.backends.mkldnn.enabled, False  # type: ignore[assignment]
    try:
        with literal_layers(), sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as mode:
            network(x)
    finally:
        torch.backends.mkldnn.enabled = fused
    return mode.get_total_flops()


def peak_bytes(work: Callable[[], object]) -> int:
    """The most that tensors hold at once, plus the most that numpy's arrays do."""
    with _Tensors() as tensors:
        work()
    tracemalloc.start()
    try:
        work()
        return tensors.peak + tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _time(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


class _Tensors(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.peak = 0
        self._alive: dict[int, int] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out = func(*args, **(kwargs or {}))
        given = _storages((args, kwargs))  # a view or an in-place result is nothing new
        for address, storage in _storages(out).items():
            if address not in given:
                self._alive[address] = storage.nbytes()
                weakref.finalize(storage, self._alive.pop, address, None)
        self.peak = max(self.peak, sum(self._alive.values()))
        return out


def _storages(values: Any) -> dict[int, torch.UntypedStorage]:
    found = [leaf.untyped_storage() for leaf in tree_leaves(values) if torch.is_tensor(leaf)]
    return {storage.data_ptr(): storage for storage in found}
