"""Zeros around a signal, in one pass: `F.pad` fills the whole result before it copies."""

import torch
from torch import Tensor


def padded(x: Tensor, before: int, after: int, dim: int = -1) -> Tensor:
    shape = list(x.shape)
    shape[dim] = before + after
    zeros = x.new_zeros(shape).split([before, after], dim)
    return torch.cat([zeros[0], x, zeros[1]], dim)
