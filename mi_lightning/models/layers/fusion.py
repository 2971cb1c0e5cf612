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
        self.attends_over_time = fuse
        self.over_slices = AdditiveAttention(size, axis="feature")
        if fuse:
            self.over_time = AdditiveAttention(size)
            self.context = nn.Linear(size, AdditiveAttention.UNITS, bias=False)
            self.gate = nn.Linear(2 * size, size)

    def forward(self, states: Tensor) -> Tensor:
        """Reduce `states` (batch, time step, feature) to one vector per trial, (batch, size).

        First, each time step's features are cut into slices of `size` values, and attention
        averages these slices. Then the time steps are averaged. With attention over time, a learned
        gate blends their plain mean with their attention-weighted mean.
        """
        slices = states.unflatten(2, (-1, self.size))  # (batch, step, slice, size)
        steps = self.over_slices(slices)  # (batch, step, size)
        plain_time_mean = steps.mean(1)
        if not self.attends_over_time:
            return plain_time_mean
        # The unweighted mean of the slices is an extra input to the time attention and the gate.
        slice_means = slices.mean(2)  # (batch, step, size)
        weighted_time_mean = self.over_time(steps, context=self.context(slice_means))
        gate = self.gate(torch.cat([weighted_time_mean, slice_means.mean(1)], 1)).sigmoid()
        return gate * plain_time_mean + (1 - gate) * weighted_time_mean
