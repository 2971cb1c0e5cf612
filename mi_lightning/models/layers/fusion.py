"""This module provides the spatial and spatio-temporal attention of Chen et al. 2025.

It follows equations 120 to 128 of that paper.
"""

import torch
from torch import Tensor, nn

from mi_lightning.models.layers.attention import AdditiveAttention, Attention


class SliceAttention(Attention):
    """Reduces a sequence to one vector, by cutting each step's features into slices and averaging.

    For example, with `size=4`, the 12 features of a time step are cut into 3 slices of 4 features.
    Each step becomes the attention-weighted mean of its slices, and the steps are then averaged.

    The paper calls this "spatial attention" over "electrodes". However, a slice contains learned
    features, and does not belong to an electrode.

    Args:
        size: The number of features in a slice, and in the result.
        fuse: Whether to also weigh the steps by attention. A learned gate then blends that weighted
            mean with the plain mean of the steps.
    """

    def __init__(self, size: int, fuse: bool) -> None:
        super().__init__()
        self.size = size
        # The paper "fuses" attention over slices with attention over time.
        self.fuse = fuse  # Pickled classifiers depend on this attribute's name.
        self.over_slices = AdditiveAttention(size, axis="feature")
        if fuse:
            self.over_time = AdditiveAttention(size)
            # This layer turns the mean of a step's slices into an extra input for `over_time`.
            self.context = nn.Linear(size, AdditiveAttention.UNITS, bias=False)
            self.gate = nn.Linear(2 * size, size)

    def forward(self, states: Tensor) -> Tensor:
        """Reduce `states` (batch, time step, feature) to one vector per trial, (batch, size).

        First, each time step's features are cut into slices of `size` values, and attention
        averages these slices. Then the time steps are averaged. With attention over time, a learned
        gate blends their plain mean with their attention-weighted mean.
        """
        slices = states.unflatten(2, (-1, self.size))  # (batch, step, slice, size)
        step_vectors = self.over_slices(slices)  # (batch, step, size)
        plain_mean = step_vectors.mean(1)
        has_attention_over_time = self.fuse
        if not has_attention_over_time:
            return plain_mean

        # The slices' mean without attention helps to weigh the steps, and to set the gate.
        mean_per_step = slices.mean(2)  # (batch, step, size)
        # `self.context` is a linear layer. Its output is a second input to the attention scores.
        attended_mean = self.over_time(step_vectors, context=self.context(mean_per_step))
        mean_per_trial = mean_per_step.mean(1)  # (batch, size)
        gate = self.gate(torch.cat([attended_mean, mean_per_trial], 1)).sigmoid()
        return gate * plain_mean + (1 - gate) * attended_mean
