"""Dropout that draws fewer random numbers."""

import torch
from torch import Tensor, nn

from mi_lightning.models.layers.literal import plain_ops


class Dropout(nn.Dropout):
    """On a CPU, torch draws a number for each element. This spends 1 to 16 bits on each.

    The rate is exact for multiples of 1/256, and within 1/65536 otherwise.
    """

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or self.p == 0:
            return x
        if plain_ops() or not x.is_cpu:
            return super().forward(x)
        bits = next((bits for bits in (1, 2, 8) if (self.p * 2**bits).is_integer()), 16)
        words = torch.empty(x.numel() * bits // 64 + 1, dtype=torch.int64).random_(-(2**63), None)
        draws = words.view(torch.int16 if bits == 16 else torch.int8)
        if bits < 8:  # only a byte's top bits decide, so shifting it makes more draws
            draws = (draws * 2 ** torch.arange(0, 8, bits, dtype=torch.int8)[:, None]).view(-1)
        levels = 256**draws.itemsize
        dropped = min(round(self.p * levels), levels - 1)
        kept = draws[: x.numel()].ge_(dropped - levels // 2).view(x.shape).to(x.dtype)
        return x * kept.mul_(levels / (levels - dropped))
