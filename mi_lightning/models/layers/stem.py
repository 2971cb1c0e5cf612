"""Temporal convolution, batch norm and depthwise spatial convolution."""

import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.models.batch_norm import uses_batch
from mi_lightning.models.fast.stem import spatial_first
from mi_lightning.models.fast.switch import is_literal, plain_ops


class Stem(nn.Module):
    """(batch, channel, time) to (batch, filters * multiplier, time)."""

    def __init__(
        self, n_chans: int, filters: int, multiplier: int, kernel: int, padding: tuple[int, int]
    ) -> None:
        super().__init__()
        self.multiplier, self.padding = multiplier, padding
        self.temporal = nn.Conv2d(1, filters, (1, kernel), bias=False)
        self.norm = nn.BatchNorm2d(filters)
        self.spatial = nn.Conv2d(
            filters, filters * multiplier, (n_chans, 1), groups=filters, bias=False
        )

    def forward(self, x: Tensor) -> Tensor:
        if is_literal(x) or (plain_ops() and uses_batch(self.norm)):
            return self.spatial(self.norm(self.temporal(F.pad(x, self.padding)[:, None])))[:, :, 0]
        return spatial_first(self, x)
