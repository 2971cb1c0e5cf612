"""The switch between the fast paths and the torch layers that they are equal to."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import torch
from torch import Tensor

_literal = ContextVar("literal", default=False)


@contextmanager
def literal_layers() -> Iterator[None]:
    """Run every network layer by layer, as its paper draws it: for tests and benchmarks."""
    token = _literal.set(True)
    try:
        yield
    finally:
        _literal.reset(token)


def is_literal() -> bool:
    return not _is_exporting() and _literal.get()


def plain_ops() -> bool:
    """Whether to keep to torch's standard operations, which is all that an exporter knows."""
    return _is_exporting() or _literal.get()


def _is_exporting() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def tuned_for(x: Tensor) -> bool:
    """Whether to take the paths that work around slow CPU kernels. A GPU's own are good."""
    return x.is_cpu and x.dtype in (torch.float32, torch.float64) and not plain_ops()


def full_precision(x: Tensor) -> AbstractContextManager:
    """Suspends autocast on `x`'s device."""
    if torch.amp.is_autocast_available(x.device.type):
        return torch.autocast(x.device.type, enabled=False)
    return nullcontext()
