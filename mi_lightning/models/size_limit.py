"""This module refuses a network that is far too large, before its weights fill the memory."""

from collections.abc import Callable
from math import prod
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from mi_lightning.errors import UserError

MAX_WEIGHTS = 200_000_000
MAX_TENSORS = 5000
_ALLOCATORS = (torch.empty, torch.zeros, torch.ones, torch.randn)


class AllocationLimit(TorchFunctionMode):
    """Raises a UserError if a `with` block creates too many tensors or too many weights.

    Only tensors that the current thread creates are counted.

    Attributes:
        weights: The number of elements that were requested so far.
        tensors: The number of tensors that were requested so far.
    """

    weights = 0
    tensors = 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        """Call a torch function. If it creates a tensor, first check that the limits allow it."""
        if func in _ALLOCATORS and args:
            # The shape is given either as torch.empty(2, 3) or as torch.empty((2, 3)).
            shape = args if isinstance(args[0], int) else args[0]
            self.weights += prod(shape)
            self.tensors += 1
            if self.weights > MAX_WEIGHTS or self.tensors > MAX_TENSORS:
                raise UserError(
                    f"This network is too large: it is over the limit of {MAX_WEIGHTS:,} weights "
                    f"or {MAX_TENSORS:,} tensors. Choose fewer or smaller layers in the model's "
                    "settings, or shorten the trials."
                )
        return func(*args, **(kwargs or {}))
