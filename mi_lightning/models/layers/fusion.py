"""This module provides the spatial and spatio-temporal attention of Chen et al. 2025.

It follows equations 120 to 128 of that paper.
"""

import torch
from torch import Tensor, nn

from mi_lightning.models.layers.attention import AdditiveAttention, Attention


class SliceAttention(Attention):
    """Reduces a sequence to one vector, by attention over equal parts of each time step's vector.

    These parts are called slices.

    The paper calls the slices electrodes and this attention spatial, but the slices are learned
    features. Each step becomes the weighted mean of its slices, and the steps are then averaged.

    Args:
        size: The number of features in a slice, and in the result.
        fuse: Whether to also weigh the steps by attention. A learned gate then blends that weighted
            mean with the plain mean of the steps.
    """

    def __init__(self, size: int, fuse: bool) -> None:
        super().__init__()
        self.size = size
        self.fuse = fuse
        self.over_slices = AdditiveAttention(size, axis="feature")
        if fuse:
            self.over_time = AdditiveAttention(size)
            self.context = nn.Linear(size, AdditiveAttention.UNITS, bias=False)
            self.gate = nn.Linear(2 * size, size)

    def forward(self, states: Tensor) -> Tensor:
        """Reduce `states` (batch, time step, feature) to one vector per trial, (batch, size).

        The features of each time step are divided into slices of `size` values, and attention gives
        each slice a weight.
        """
        slices = states.unflatten(2, (-1, self.size))  # (batch, step, slice, size)
        steps = self.over_slices(slices)  # (batch, step, size)
        spatial = steps.mean(1)
        if not self.fuse:
            return spatial
        context = slices.mean(2)  # (batch, step, size)
        temporal = self.over_time(steps, self.context(context))  # (batch, size)
        gate = self.gate(torch.cat([temporal, context.mean(1)], 1)).sigmoid()
        return gate * spatial + (1 - gate) * temporal
