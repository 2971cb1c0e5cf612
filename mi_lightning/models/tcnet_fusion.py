from typing import Annotated

import torch
from torch import Tensor, nn

from mi_lightning.config.section import Count, Positive, Rate
from mi_lightning.models.layers.eegnet_blocks import Front
from mi_lightning.models.layers.tcn import MOST_BLOCKS, TCN
from mi_lightning.models.network import Network, limit_norm, require_length


class TCNetFusion(Network):
    """TCNet-Fusion (Musallam et al. 2021): EEGNet's and a TCN's features together.

    The head sees the front joined to the TCN, then the front again.

    Shapes:
        (batch, n_chans, n_times) -> (batch, tcn_filters + 2 x filters x multiplier, steps) ->
        linear head; steps = n_times / (pool x second_pool).

    Args:
        filters, multiplier: Temporal filters, and spatial filters for each.
        kernel, pool, second_kernel, second_pool: Of the two convolutional blocks, in samples.
        dropout: After each block.
        tcn_depth, tcn_filters, tcn_kernel, tcn_dropout: The TCN's residual blocks, maps, kernel and
            dropout.
        spatial_max_norm, head_max_norm: Limits on each unit's weights; None for no limit.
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
        tcn_depth: Annotated[Count, MOST_BLOCKS] = 2,
        tcn_filters: Count = 12,
        tcn_kernel: Count = 4,
        tcn_dropout: Rate = 0.3,
        spatial_max_norm: Positive | None = 1.0,
        head_max_norm: Positive | None = 0.25,
    ) -> None:
        super().__init__()
        self.max_norms = spatial_max_norm, head_max_norm
        self.front = Front(
            n_chans,
            filters,
            multiplier,
            (kernel, second_kernel),
            (pool, second_pool),
            dropout,
            separable=True,
        )
        require_length(n_times, self.front.shortest(2))
        width = self.front.width
        self.tcn = TCN(width, tcn_filters, tcn_depth, tcn_kernel, tcn_dropout)
        self.n_features = (2 * width + tcn_filters) * self.front.steps(n_times)
        self.head: nn.Linear = nn.Linear(self.n_features, n_outputs)

    def features(self, x: Tensor) -> Tensor:
        maps = self.front(x)
        return torch.cat([self.tcn(maps), maps, maps], 1).flatten(1)

    def constrain(self) -> None:
        limit_norm(self.front.stem.spatial.weight, self.max_norms[0])
        limit_norm(self.head.weight, self.max_norms[1])

    @property
    def cam_layer(self) -> nn.Module:
        return self.front
