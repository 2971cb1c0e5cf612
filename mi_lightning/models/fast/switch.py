"""This module decides whether a network layer runs our faster code or torch's standard code.

The choice depends on the `layers` setting, the device and the input's shape. While torch compiles
or exports a network, only standard operations are used, whatever the setting is.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import torch
from torch import Tensor

_layers_setting = ContextVar("layers", default="auto")
# On a GPU, every operation has a fixed cost to launch, and the literal layers need fewer of them.
# With more channels the literal layers keep the GPU busy for longer, which slows the other fits
# that share it. docs/performance.md has the measurements.
_MIN_CHANNELS_FOR_FAST_GPU_PATH = 8


@contextmanager
def using_layers(kind: str) -> Iterator[None]:
    """Choose how networks compute their layers inside a `with` block.

    Args:
        kind: "fast" for this package's faster implementations, "literal" for torch's own layers, or
            "auto" to choose by the device and the input's shape.
    """
    token = _layers_setting.set(kind)
    try:
        yield
    finally:
        _layers_setting.reset(token)


def literal_layers() -> AbstractContextManager[None]:
    """Make networks run torch's own layers one by one, inside a `with` block.

    "Literal" means that each layer runs exactly as the architecture lists it. Normally, networks
    use "fast paths" instead, which merge some layers to save time. The results are the same apart
    from rounding error, except that dropout draws different masks. Use this function for second
    derivatives, or for a hook on a layer that a fast path would merge with its neighbours.

    Returns:
        A context manager that restores the previous setting when it ends.

    Example:
        >>> import torch
        >>> import mi_lightning as mi
        >>> from mi_lightning.models.layers.literal import literal_layers
        >>> network = mi.models.create("eegnet", n_chans=3, n_times=250, n_outputs=2, sfreq=250)
        >>> network = network.eval()
        >>> x = torch.randn(4, 3, 250)
        >>> with literal_layers():
        ...     logits = network(x)
        >>> torch.allclose(logits, network(x), atol=1e-4)
        True
    """
    return using_layers("literal")


def use_separate_input_layers(x: Tensor) -> bool:
    """Return whether a network's first temporal and spatial convolutions should run separately.

    Otherwise they are merged, which is usually faster. They are always merged while torch compiles
    or exports the network. At other times the setting `layers` decides: "literal" keeps them
    separate, "fast" merges them, and "auto" keeps them separate only for few channels on a GPU.

    Args:
        x: The network's input, (batch, channel, time).
    """
    # This test comes first because torch.compile cannot trace the reading of a ContextVar.
    if _is_compiling_or_tracing():
        return False
    setting = _layers_setting.get()
    if setting in ("literal", "fast"):
        return setting == "literal"
    return not x.is_cpu and x.shape[1] < _MIN_CHANNELS_FOR_FAST_GPU_PATH


def standard_ops_only() -> bool:
    """Return whether layers may use only torch's standard operations.

    This is true with the setting `layers=literal`, which turns this package's faster code off. It
    is also true while torch compiles or exports a network, because the compiler and the exporter
    support only standard operations.
    """
    return _is_compiling_or_tracing() or _layers_setting.get() == "literal"


def _is_compiling_or_tracing() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def use_cpu_fast_paths(x: Tensor) -> bool:
    """Return whether a layer should use this package's faster CPU code for the input `x`.

    This requires float32 or float64 on the CPU, and that the faster code is allowed. It is not
    allowed with the setting `layers=literal`, or while torch compiles or exports a network. On a
    GPU, torch's own operations are already fast.
    """
    return x.is_cpu and x.dtype in (torch.float32, torch.float64) and not standard_ops_only()


def without_autocast(x: Tensor) -> AbstractContextManager:
    """Return a context manager that turns mixed precision off on the device of `x`."""
    # torch 2.11 cannot compile `is_autocast_available`, so it is skipped during compilation. Every
    # device that torch can compile for has autocast.
    if torch.compiler.is_compiling() or torch.amp.is_autocast_available(x.device.type):
        return torch.autocast(x.device.type, enabled=False)
    return nullcontext()
