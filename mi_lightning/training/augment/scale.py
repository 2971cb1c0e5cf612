"""This module holds the `scale` augmentation, which varies each channel's amplitude."""

import torch
from torch import Tensor, nn

from mi_lightning.config.section import Positive


class Scale(nn.Module):
    """Scale each channel by a random gain, of mean 1 and deviation `std`.

    Args:
        std: The standard deviation of the gains.
    """

    order = 2

    def __init__(self, std: Positive = 0.1) -> None:
        super().__init__()
        self.std = std

    def forward(self, x: Tensor) -> Tensor:
        """Multiply each channel of each trial (batch, channel, time) by its own random gain."""
        return x * (1 + self.std * torch.randn_like(x[..., :1]))
