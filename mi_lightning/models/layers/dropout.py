"""Dropout that draws fewer random numbers."""

import torch
from torch import Tensor, nn

from mi_lightning.models.layers.literal import plain_ops


class Dropout(nn.Dropout):
    """On a CPU, torch draws a number for each element. This cuts one draw into four or eight.

    The rate is exact for multiples of 1/256, and within 1/65536 otherwise.
    """

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or self.p == 0:
            return x
        if plain_ops() or not x.is_cpu:
            return super().forward(x)
        kind = torch.int8 if (self.p * 256).is_integer() else torch.int16
        levels = 256**kind.itemsize
        dropped = min(round(self.p * levels), levels - 1)
        words = x.new_empty(x.numel() * kind.itemsize // 8 + 1, dtype=torch.int64)
        draws = words.random_(-(2**63), None).view(kind)[: x.numel()].view(x.shape)
        kept = draws.ge_(dropped - levels // 2).to(x.dtype)
        return x * kept.mul_(levels / (levels - dropped))
