"""How long a step would take if only this machine's arithmetic or its memory held it back."""

import math
import time
from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode


def seconds(run: Callable[[], object], device: str) -> float:
    wait = getattr(torch, torch.device(device).type).synchronize
    wait()
    start = time.perf_counter()
    run()
    wait()
    return time.perf_counter() - start


def machine_limits(device: str) -> tuple[float, float]:
    """Operations a second in a large matrix product, and bytes a second in a large copy."""
    matrix = torch.randn(2048, 2048, device=device)
    source, target = torch.ones(2, 2**26, device=device)
    product = min(seconds(lambda: matrix @ matrix, device) for _ in range(5))
    copy = min(seconds(lambda: target.copy_(source), device) for _ in range(5))
    return 2 * 2048**3 / product, 2 * source.nbytes / copy


class _Traffic(TorchDispatchMode):
    """Counts what torch's own counter leaves out: bytes read and written, and FFTs."""

    bytes = fft_operations = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        name = op.__name__
        if not op.is_view and "empty" not in name and "unsafe_view" not in name:
            tensors = [t for t in tree_leaves((args, result)) if isinstance(t, Tensor)]
            self.bytes += sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in tensors)
        if name.startswith("_fft"):
            real = args[0] if result.is_complex() else result
            self.fft_operations += 2.5 * real.numel() * math.log2(real.shape[-1])
        return result


def work(step: Callable[[], object]) -> tuple[float, float]:
    """A step's operations in products, convolutions and FFTs, and the bytes that it moves."""
    with FlopCounterMode(display=False) as products, _Traffic() as traffic:
        step()
    return products.get_total_flops() + traffic.fft_operations, traffic.bytes
