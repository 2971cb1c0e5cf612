"""This module holds the `noise` augmentation, which adds Gaussian noise."""

import torch
from torch import Tensor, nn

from mi_lightning.config.section import Positive


class Noise(nn.Module):
    """Add Gaussian noise of `std` times the trial's standard deviation.

    Args:
        std: The noise's standard deviation, relative to that of the whole trial.
    """

    order = 3

    def __init__(self, std: Positive = 0.01) -> None:
        super().__init__()
        self.std = std

    def forward(self, x: Tensor) -> Tensor:
        """Return the trials (batch, channel, time) with noise added to every sample."""
        return x + self.std * x.std((1, 2), keepdim=True) * torch.randn_like(x)
