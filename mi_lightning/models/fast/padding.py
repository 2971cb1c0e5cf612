"""Zeros around a signal, in one pass: `F.pad` fills the whole result before it copies."""

import torch
from torch import Tensor


def padded(x: Tensor, before: int, after: int) -> Tensor:
    zeros = x.new_zeros(*x.shape[:-1], before + after).split([before, after], -1)
    return torch.cat([zeros[0], x, zeros[1]], -1)
