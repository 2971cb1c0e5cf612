"""Run a network's forward pass during training, with or without `torch.compile`.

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


def uncompiled_pass(network: Network, x: Tensor) -> tuple[Tensor, Tensor]:
    """Pass a batch through the network without compiling it.

    Args:
        network: The network.
        x: The trials, of shape (batch, channel, time).

    Returns:
        The features, of shape (batch, feature), and the logits, of shape (batch, class).
    """
    return network.features_and_logits(x)


class CompiledPass:
    """Run a network's forward pass in training, through `torch.compile` for full-size batches.

    `uncompiled_pass` computes the same without compiling.

    The last batch of an epoch may be smaller, and then runs uncompiled. Compiling for that size
    would cost more time than it saves, and on a GPU each new size needs its own CUDA graph.

    Args:
        backend: The backend of `torch.compile`.
    """

    def __init__(self, backend: str | Callable = "inductor") -> None:
        self.backend = backend
        self.full_size: int | None = None

    def __call__(self, network: Network, x: Tensor) -> tuple[Tensor, Tensor]:
        """Pass a batch through the network, and return the features and the logits.

        Compiled code is used only for a batch of the same size as the first batch.

        Raises:
            UserError: If the compiler is missing or fails.
        """
        from torch._dynamo import config, exc
        from torch._functorch import config as autograd_config

        if self.full_size is None:  # an epoch's first batch is as large as any
            self.full_size = len(x)
        if len(x) != self.full_size:
            return uncompiled_pass(network, x)
        # CUDA graphs are not used if `x` requires a gradient, as in adversarial training. Two
        # backward passes then follow, and the first could overwrite tensors that the second needs.
        uses_cuda_graphs = x.is_cuda and self.backend == "inductor" and not x.requires_grad
        if uses_cuda_graphs:
            torch.compiler.cudagraph_mark_step_begin()
        try:
            with (
                config.patch(recompile_limit=_MOST_COMPILATIONS),
                # For the same reason, a backward pass must not reuse the saved tensors' memory.
                autograd_config.patch(donated_buffer=False),
            ):
                return _compiled(self.backend, uses_cuda_graphs)(network, x)
        except exc.ShortenTraceback as error:  # the base class of the compiler's own failures
            cause = str(getattr(error, "inner_exception", error)).strip()
            cause = cause.partition("\n")[0].rstrip(".")
            raise UserError(
                f"torch.compile failed: {cause}. To compile for a CPU, torch needs a C++ compiler. "
                "For a GPU, it needs Triton and a C compiler. Install what is missing, or set "
                "compile=false."
            ) from error


@cache
def _compiled(backend: str | Callable, uses_cuda_graphs: bool) -> TrainingPass:
    """Return a compiled function that passes a batch through a network."""
    # Small networks on a GPU mostly wait for kernel launches, which a CUDA graph makes all at once.
    mode = "reduce-overhead" if uses_cuda_graphs else None
    return torch.compile(uncompiled_pass, backend=backend, mode=mode)
