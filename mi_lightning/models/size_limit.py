"""Refuses a network that is far too large, before its memory is taken."""

from collections.abc import Callable
from math import prod
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from mi_lightning.errors import UserError

MAX_WEIGHTS = 200_000_000
MAX_TENSORS = 5000
_ALLOCATORS = (torch.empty, torch.zeros, torch.ones, torch.randn)


class Budget(TorchFunctionMode):
    """Counts the tensors that this thread asks for inside the `with` block."""

    weights = tensors = 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func in _ALLOCATORS and args:
            self.weights += prod(args if isinstance(args[0], int) else args[0])
            self.tensors += 1
            if self.weights > MAX_WEIGHTS or self.tensors > MAX_TENSORS:
                raise UserError(
                    f"This network is over the limit of {MAX_WEIGHTS:,} weights or "
                    f"{MAX_TENSORS:,} tensors. Lower its sizes under model, or shorten the trials."
                )
        return func(*args, **(kwargs or {}))
