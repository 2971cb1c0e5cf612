"""The switch between the fast paths and the torch layers that they are equal to."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import torch
from torch import Tensor

_layers = ContextVar("layers", default="auto")
# Off the CPU, each operation costs a launch, and the literal layers need fewer. They win until the
# (batch, filter, channel, time) tensor that they build grows large.
_FEWEST_CHANNELS_OFF_CPU = 8


@contextmanager
def using_layers(kind: str) -> Iterator[None]:
    """`fast`, `literal`, or `auto` to go by the device and the input's shape."""
    token = _layers.set(kind)
    try:
        yield
    finally:
        _layers.reset(token)


def literal_layers() -> AbstractContextManager[None]:
    """Run every network layer by layer, as its paper draws it."""
    return using_layers("literal")


def is_literal(x: Tensor) -> bool:
    """For a network's first layers, given its input."""
    is_small = not x.is_cpu and x.shape[1] < _FEWEST_CHANNELS_OFF_CPU
    return not _is_exporting() and {"literal": True, "fast": False}.get(_layers.get(), is_small)


def plain_ops() -> bool:
    """Whether to keep to torch's standard operations, which is all that an exporter knows."""
    return _is_exporting() or _layers.get() == "literal"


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
