"""The spatial and spatio-temporal attention of Chen et al. 2025, equations 120 to 128."""

import torch
from torch import Tensor, nn

from mi_lightning.models.layers.attention import AdditiveAttention, Attention


class SliceAttention(Attention):
    """(batch, step, slices * size) to (batch, size).

    At each step, attention weighs slices of the state. The paper calls them electrodes, but they
    are learned features. `fuse` gates between the steps' mean and their sum under attention.
    """

    def __init__(self, size: int, fuse: bool) -> None:
        super().__init__()
        self.size, self.fuse = size, fuse
        self.over_slices = AdditiveAttention(size, axis="feature")
        if fuse:
            self.over_time = AdditiveAttention(size)
            self.context = nn.Linear(size, AdditiveAttention.UNITS, bias=False)
            self.gate = nn.Linear(2 * size, size)

    def forward(self, states: Tensor) -> Tensor:
        slices = states.unflatten(2, (-1, self.size))
        steps = self.over_slices(slices)
        spatial = steps.mean(1)
        if not self.fuse:
            return spatial
        context = slices.mean(2)
        temporal = self.over_time(steps, self.context(context))
        gate = self.gate(torch.cat([temporal, context.mean(1)], 1)).sigmoid()
        return gate * spatial + (1 - gate) * temporal
