import logging
from typing import Annotated

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.config.section import Count, Positive, Rate
from mi_lightning.models.layers.attention import (
    SelfAttention,
    recording,
)
from mi_lightning.models.layers.eegnet_blocks import Front
from mi_lightning.models.layers.tcn import MOST_BLOCKS, TCN
from mi_lightning.models.layers.transformer import Residual
from mi_lightning.models.network import Network, limit_norm, require_length

log = logging.getLogger(__name__)


class ATCNet(Network):
    """ATCNet (Altaheri et al. 2022): a CNN, then attention and a TCN on sliding windows.

    Each window has its own attention, TCN and head.

    Shapes:
        (batch, n_chans, n_times) -> (batch, width, steps) -> each window's last step (batch,
        windows x width) -> the mean of their logits; width = filters x multiplier, steps = n_times
        / (pool x second_pool).

    Args:
        filters, multiplier: Temporal filters, and spatial filters for each.
        kernel, pool, second_kernel, second_pool: Of the two convolutional blocks, in samples.
        dropout: After each block.
        windows: Each starts a step after the last.
        heads, head_size, attention_dropout: Of each window's self-attention.
        tcn_depth, tcn_kernel, tcn_dropout: The TCN's residual blocks, kernel and dropout.
        spatial_max_norm, head_max_norm: Limits on each unit's weights; None for no limit.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        *,
        filters: Count = 16,
        multiplier: Count = 2,
        kernel: Count = 64,
        pool: Count = 8,
        second_kernel: Count = 16,
        second_pool: Count = 7,
        dropout: Rate = 0.3,
        windows: Count = 5,
        heads: Count = 2,
        head_size: Count = 8,
        attention_dropout: Rate = 0.5,
        tcn_depth: Annotated[Count, MOST_BLOCKS] = 2,
        tcn_kernel: Count = 4,
        tcn_dropout: Rate = 0.3,
        spatial_max_norm: Positive | None = 1.0,
        head_max_norm: Positive | None = 0.25,
    ) -> None:
        super().__init__()
        self.max_norms = spatial_max_norm, head_max_norm
        self.front = Front(
            n_chans, filters, multiplier, (kernel, second_kernel), (pool, second_pool), dropout
        )
        require_length(n_times, self.front.shortest(2))
        width, steps = self.front.width, self.front.steps(n_times)
        asked, windows = windows, min(windows, steps - 1)
        if windows < asked:
            log.warning(
                "Trials of %d samples hold only %d of ATCNet's %d windows.",
                n_times,
                windows,
                asked,
            )
        self.length = steps - windows + 1
        self.attention = nn.ModuleList()
        for _ in range(windows):
            attention = SelfAttention(width, heads, head_size, attention_dropout)
            self.attention.append(Residual(attention, width, 0.3, norm_first=True))
        self.tcn = TCN(width, width, tcn_depth, tcn_kernel, tcn_dropout, windows)
        self.n_features = windows * width
        self.head: _MeanOfHeads = _MeanOfHeads(width, n_outputs, windows)

    def features(self, x: Tensor) -> Tensor:
        tokens = self.front(x).transpose(1, 2)
        windows = [
            attend(tokens[:, start : start + self.length])
            for start, attend in enumerate(self.attention)
        ]
        return self.tcn(torch.cat(windows, 2).transpose(1, 2))[:, :, -1]

    def constrain(self) -> None:
        limit_norm(self.front.stem.spatial.weight, self.max_norms[0])
        limit_norm(self.head.weight, self.max_norms[1])

    def attention_maps(self, x: Tensor) -> dict[str, Tensor]:
        with recording(self) as maps:
            self(x)
        last = len(self.attention) - 1
        placed = [F.pad(weights, (i, last - i)) for i, weights in enumerate(maps["time"])]
        return {"time": torch.stack(placed).mean(0)}

    @property
    def cam_layer(self) -> nn.Module:
        return self.front


class _MeanOfHeads(nn.Linear):
    """A linear layer for each window's features, and the mean of their logits."""

    def __init__(self, width: int, n_outputs: int, windows: int) -> None:
        super().__init__(width, windows * n_outputs)
        self.windows = windows

    def forward(self, z: Tensor) -> Tensor:
        side_by_side = self.weight.unflatten(0, (self.windows, -1)).transpose(0, 1).flatten(1)
        return F.linear(z, side_by_side / self.windows, self.bias.view(self.windows, -1).mean(0))
