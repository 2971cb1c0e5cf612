"""This module provides attention layers that scale feature maps by learned factors from 0 to 1.

They are squeeze-and-excitation, the convolutional block attention module (CBAM), and CIACNet's
improved CBAM. Each takes and returns (batch, map, step).
"""

from typing import Literal

import torch
from torch import Tensor, nn

from mi_lightning.models.layers.attention import Attention

Pool = Literal["mean", "max", "stochastic"]


def stochastic_pool(x: Tensor, dim: int, training: bool) -> Tensor:
    """Pool an axis by drawing one of its values, with a probability proportional to its magnitude.

    Args:
        x: A tensor of any shape.
        dim: The axis to pool.
        training: If false, nothing is drawn. The result is then the mean of the values, weighted by
            their magnitudes.

    Returns:
        A tensor without the axis `dim`.
    """
    magnitudes = x.abs().float() + 1e-12  # The tiny addition makes an all-zero row valid.
    if not training:
        return ((magnitudes * x).sum(dim) / magnitudes.sum(dim)).to(x.dtype)
    # Lay the magnitudes end to end, draw a point on that line, and find the piece that holds it.
    piece_ends = magnitudes.detach().cumsum(dim)
    total = piece_ends.narrow(dim, -1, 1)
    index = (piece_ends < torch.rand_like(total) * total).sum(dim, keepdim=True)
    return x.gather(dim, index).squeeze(dim)


def _pool_with_each_method(x: Tensor, methods: list[Pool], dim: int, training: bool) -> Tensor:
    """Reduce axis `dim` of `x` once with each of `methods`, such as "mean" and "max".

    `x` is (batch, feature map, time step). A feature map is one filter's output over time.

    The results are stacked as (batch, method, feature map) for `dim=2`, or (batch, method, time
    step) for `dim=1`.
    """
    pooled = []
    for method in methods:
        if method == "mean":
            pooled.append(x.mean(dim))
        elif method == "max":
            pooled.append(x.amax(dim))
        else:
            pooled.append(stochastic_pool(x, dim, training))
    return torch.stack(pooled, 1)


class MapGate(Attention):
    """Multiplies each feature map by a factor that a small perceptron computes from all the maps.

    The perceptron's input is each map, pooled over time.

    With mean pooling alone, this is squeeze-and-excitation.

    Args:
        width: The number of maps.
        reduction: The perceptron's hidden layer has width // reduction units.
        pools: The ways to pool each map over time. The perceptron's outputs for them are summed.
    """

    def __init__(self, width: int, reduction: int, pools: list[Pool]) -> None:
        super().__init__()
        self.pools = pools
        hidden = width // reduction
        self.perceptron = nn.Sequential(
            nn.Linear(width, hidden), nn.ReLU(), nn.Linear(hidden, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        """Multiply each feature map of `x` by an attention weight between 0 and 1.

        `x` is (batch, feature map, time step). A feature map is one filter's output over time.
        """
        # Pooling over time, such as by mean and by max, gives (batch, pooling method, feature map).
        pooled = _pool_with_each_method(x, self.pools, dim=2, training=self.training)
        gate = self.perceptron(pooled).sum(1).sigmoid()  # (batch, feature map)
        self.record("feature", gate)
        return x * gate[:, :, None]


class CBAM(Attention):
    """Convolutional block attention module: weights each feature map, and then each time step.

    The maps are weighted by a `MapGate`, which computes one factor for each map.

    To find the steps' factors, the maps are pooled at each step, and the result is convolved along
    time.

    Args:
        width: The number of maps.
        reduction: The hidden layer of the `MapGate` has width // reduction units.
        pools: The ways to pool, first over time and then over the maps.
    """

    def __init__(self, width: int, reduction: int, pools: list[Pool]) -> None:
        super().__init__()
        self.pools = pools
        self.map_gate = MapGate(width, reduction, pools)
        self.conv = nn.Conv1d(len(pools), 1, kernel_size=7, padding=3, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        """Multiply `x` by an attention weight for each feature map, and one for each time step.

        `x` is (batch, feature map, time step). A feature map is one filter's output over time.
        """
        x = self.map_gate(x)
        # Pooling over the maps, such as by mean and by max, gives (batch, pooling method, step).
        pooled = _pool_with_each_method(x, self.pools, dim=1, training=self.training)
        gate = self.conv(pooled).sigmoid()  # (batch, 1, step)
        self.record("time", gate)
        return x * gate
