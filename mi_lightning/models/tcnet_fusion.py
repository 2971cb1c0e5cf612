"""This module defines TCNet-Fusion, which adds a temporal convolutional network to EEGNet."""

from typing import Annotated

import torch
from torch import Tensor, nn

from mi_lightning.config.section import Count, Positive, Rate
from mi_lightning.models.layers.eegnet_blocks import ConvFrontEnd
from mi_lightning.models.layers.tcn import TCN, TCN_DEPTH_LIMIT
from mi_lightning.models.network import Network, limit_norm, require_length


class TCNetFusion(Network):
    """TCNet-Fusion (Musallam et al. 2021): EEGNet's and a TCN's features together.

    EEGNet's two convolutional blocks feed a temporal convolutional network (TCN). The head reads
    the TCN's output and two copies of the TCN's input. There are two copies because the published
    network appends that input twice.

    Shapes:
        input   (batch, n_chans, n_times)
        front   (batch, width, steps)
        tcn     (batch, tcn_filters, steps)
        joined  (batch, tcn_filters + 2 x width, steps)
        head    (batch, n_outputs)

        Here, `width` is filters x multiplier, and `steps` is about n_times / (pool x second_pool).

    Args:
        n_chans: The number of channels in a trial.
        n_times: The number of samples in a trial.
        n_outputs: The number of classes.
        filters: The number of temporal filters.
        multiplier: The number of spatial filters for each temporal filter.
        kernel: The length of the temporal filters, in samples.
        pool: The first block's pooling size, in samples.
        second_kernel: The second block's kernel length, in steps of the first block's output.
        second_pool: The second block's pooling size, in the same steps.
        dropout: The dropout rate after each convolutional block.
        tcn_depth: The number of residual blocks in the TCN.
        tcn_filters: The number of maps in the TCN.
        tcn_kernel: The TCN's kernel length, in steps.
        tcn_dropout: The dropout rate inside the TCN.
        spatial_max_norm: The largest L2 norm of each spatial filter. None means no limit.
        head_max_norm: The largest L2 norm of each output's weights in the head. None means no
            limit.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        *,
        filters: Count = 24,
        multiplier: Count = 2,
        kernel: Count = 32,
        pool: Count = 8,
        second_kernel: Count = 16,
        second_pool: Count = 8,
        dropout: Rate = 0.3,
        tcn_depth: Annotated[Count, TCN_DEPTH_LIMIT] = 2,
        tcn_filters: Count = 12,
        tcn_kernel: Count = 4,
        tcn_dropout: Rate = 0.3,
        spatial_max_norm: Positive | None = 1.0,
        head_max_norm: Positive | None = 0.25,
    ) -> None:
        super().__init__()
        self.max_norms = spatial_max_norm, head_max_norm
        self.front = ConvFrontEnd(
            n_chans,
            filters,
            multiplier,
            (kernel, second_kernel),
            (pool, second_pool),
            dropout,
            separable=True,
        )
        require_length(n_times, self.front.min_samples(steps=2))
        width = self.front.width
        self.tcn = TCN(width, tcn_filters, tcn_depth, tcn_kernel, tcn_dropout)
        self.n_features = (2 * width + tcn_filters) * self.front.steps(n_times)
        self.head: nn.Linear = nn.Linear(self.n_features, n_outputs)

    def features(self, x: Tensor) -> Tensor:
        """Join the TCN's output and two copies of its input, flattened to (batch, n_features).

        The TCN is the temporal convolutional network. The published model also uses two copies.
        """
        maps = self.front(x)  # (batch, feature map, pooled time)
        return torch.cat([self.tcn(maps), maps, maps], 1).flatten(1)

    def constrain(self) -> None:
        """Scale down any spatial filter or row of head weights whose L2 norm exceeds its limit."""
        spatial_limit, head_limit = self.max_norms
        limit_norm(self.front.stem.spatial.weight, spatial_limit)
        limit_norm(self.head.weight, head_limit)

    @property
    def cam_layer(self) -> nn.Module:
        """The convolutional blocks, whose output Grad-CAM reads."""
        return self.front
