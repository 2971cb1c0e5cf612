"""The network's pass in a training step, as it is or through `torch.compile`.

A function is compiled here, and not the module. So the weights keep their names, checkpoints and
decoders do not change, and the next fold's network reuses the compiled code.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from mi_lightning.errors import UserError
from mi_lightning.models.network import Network

TrainingPass = Callable[[Network, Tensor], tuple[Tensor, Tensor]]
# Each architecture in a grid, search or ensemble is compiled once. torch's own limit is eight.
_MOST_COMPILATIONS = 256


def plain_pass(network: Network, x: Tensor) -> tuple[Tensor, Tensor]:
    """Pass a batch through the network without compiling it.

    Args:
        network: The network.
        x: The trials, of shape (batch, channel, time).

    Returns:
        The features, of shape (batch, feature), and the logits, of shape (batch, class).
    """
    return network.features_and_logits(x)


class CompiledPass:
    """Does what `plain_pass` does, with compiled code for the batches of full size.

    An epoch's last, shorter batch runs uncompiled. Compiling it would cost more time than it saves,
    and on a GPU each new size would need a CUDA graph of its own.

    Args:
        backend: The backend of `torch.compile`.
    """

    def __init__(self, backend: str | Callable = "inductor") -> None:
        self.backend = backend
        self.full_size: int | None = None

    def __call__(self, network: Network, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the features and logits of a batch, as `plain_pass` does.

        Raises:
            UserError: If the compiler is missing or fails.
        """
        from torch._dynamo import config, exc
        from torch._functorch import config as autograd_config

        if self.full_size is None:  # an epoch's first batch is as large as any
            self.full_size = len(x)
        if len(x) != self.full_size:
            return plain_pass(network, x)
        # Adversarial training asks for the input's gradient, and so goes backward twice through one
        # pass. A CUDA graph or a donated buffer would be overwritten by the first time.
        uses_graphs = x.is_cuda and self.backend == "inductor" and not x.requires_grad
        if uses_graphs:
            torch.compiler.cudagraph_mark_step_begin()
        try:
            with (
                config.patch(recompile_limit=_MOST_COMPILATIONS),
                autograd_config.patch(donated_buffer=False),
            ):
                return _compiled(self.backend, uses_graphs)(network, x)
        except exc.ShortenTraceback as error:  # the base class of the compiler's own failures
            cause = str(getattr(error, "inner_exception", error)).strip()
            cause = cause.partition("\n")[0].rstrip(".")
            raise UserError(
                f"torch.compile failed: {cause}. It needs a C++ compiler on a CPU, and Triton and "
                "a C compiler on a GPU. Install what is missing, or set compile=false."
            ) from error


@cache
def _compiled(backend: str | Callable, uses_graphs: bool) -> TrainingPass:
    """Return `plain_pass` compiled for this backend, with or without CUDA graphs."""
    # Small networks on a GPU mostly wait for kernel launches, which a CUDA graph makes all at once.
    mode = "reduce-overhead" if uses_graphs else None
    return torch.compile(plain_pass, backend=backend, mode=mode)
