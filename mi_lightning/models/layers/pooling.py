"""This module joins batch norm, an activation and mean pooling in one layer.

The three read a network's largest tensors, so a fast path computes them together.
"""

import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.models.fast.pooling import Activation, norm_and_mean_pool, use_fast_pooling


class NormPool(nn.Module):
    """Applies batch norm, an activation and mean pooling along time.

    Args:
        width: The number of feature maps, which are the output signals of a convolution.
        size: The length of a pooling window, in samples.
        stride: The distance between the starts of two windows. None means `size`.
        activation: "elu" or "square" follows the batch norm, and "elu_before_norm" precedes it.
    """

    def __init__(
        self, width: int, size: int, stride: int | None = None, activation: Activation = "elu"
    ) -> None:
        super().__init__()
        self.norm = nn.BatchNorm1d(width)
        self.size = size
        self.stride = stride or size
        self.activation = activation

    def steps(self, n_times: int) -> int:
        """Return the number of pooling windows that fit in `n_times` samples."""
        return (n_times - self.size) // self.stride + 1

    def forward(self, x: Tensor) -> Tensor:
        """Normalise, activate and average-pool `x` (batch, feature map, time) along time."""
        if use_fast_pooling(x, self.norm):
            return norm_and_mean_pool(x, self.norm, self.activation, self.size, self.stride)
        if self.activation == "elu_before_norm":
            x = self.norm(F.elu(x))
        elif self.activation == "elu":
            x = F.elu(self.norm(x))
        else:
            x = self.norm(x)
            x = x * x
        return F.avg_pool1d(x, self.size, self.stride)
