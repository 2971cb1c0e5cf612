"""This module provides the stem: the first three layers of EEGNet and its descendants."""

import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.models.batch_norm import uses_batch_statistics
from mi_lightning.models.fast.stem import spatial_first
from mi_lightning.models.fast.switch import standard_ops_only, use_separate_input_layers


class Stem(nn.Module):
    """Applies a temporal convolution, batch norm and a depthwise spatial convolution.

    Every channel passes through every temporal filter. For each temporal filter, `multiplier`
    spatial filters then mix the channels, and each of them gives one feature map.

    Args:
        n_chans: The number of channels.
        filters: The number of temporal filters.
        multiplier: The number of spatial filters for each temporal filter.
        kernel: The length of a temporal filter, in samples.
        padding: The numbers of zeros to add before and after the trial.
    """

    def __init__(
        self, n_chans: int, filters: int, multiplier: int, kernel: int, padding: tuple[int, int]
    ) -> None:
        super().__init__()
        self.multiplier = multiplier
        self.padding = padding
        self.temporal = nn.Conv2d(1, filters, (1, kernel), bias=False)
        self.norm = nn.BatchNorm2d(filters)
        self.spatial = nn.Conv2d(
            filters, filters * multiplier, (n_chans, 1), groups=filters, bias=False
        )

    def forward(self, x: Tensor) -> Tensor:
        """Turn trials (batch, channel, time) into feature maps (batch, map, time step).

        There are `filters * multiplier` maps. Each is the output of one temporal filter and one
        spatial filter.
        """
        # There are two ways to get the same result. The three layers can run one after the other,
        # or `spatial_first` can mix the channels before filtering, which is usually faster. For a
        # batch's mean and variance, it needs operations that torch does not have built in.
        forbids_custom_ops = standard_ops_only()  # true under torch.compile, for example
        # This is true with the user's setting `layers=literal`, and for few channels on a GPU.
        prefers_separate_layers = use_separate_input_layers(x)
        if prefers_separate_layers or (forbids_custom_ops and uses_batch_statistics(self.norm)):
            x = self.temporal(F.pad(x, self.padding)[:, None])  # (batch, filter, channel, step)
            x = self.norm(x)
            return self.spatial(x)[:, :, 0]
        return spatial_first(self, x)
