"""This module defines TBTSCTNet, which filters at several time scales before a Transformer."""

import torch
from torch import Tensor, nn

from mi_lightning.config.section import Count, DistinctList, Rate
from mi_lightning.models.layers.convolution import same_padding
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.pooling import NormPool
from mi_lightning.models.layers.stem import Stem
from mi_lightning.models.layers.transformer import PositionalEncoding, transformer_encoder
from mi_lightning.models.network import Network, require_length


class TBTSCTNet(Network):
    """An interpretation of TBTSCTNet: three CNN branches of different scales and a Transformer.

    The length of the temporal filters differs between the branches. In each branch, spatial filters
    and pooling follow. A Transformer encodes the maps of all branches together.

    The design follows the short description in Liao et al. 2025. That description includes no
    sizes, so all the sizes were chosen for this package.

    Shapes:
        input     (batch, n_chans, n_times)
        branches  (batch, width, steps)
        encoder   (batch, steps, width)
        head      (batch, n_outputs)

        Here, `width` is len(kernels) x filters x multiplier, and `steps` is n_times // pool.

    Args:
        n_chans: The number of channels in a trial.
        n_times: The number of samples in a trial.
        n_outputs: The number of classes.
        kernels: The length of each branch's temporal filters, in samples.
        filters: The number of temporal filters in each branch.
        multiplier: The number of spatial filters for each temporal filter.
        pool: The size of the mean pooling, in samples.
        dropout: The dropout rate after the pooling.
        depth: The number of Transformer layers.
        heads: The number of attention heads. It must divide `width`.
        encoder_dropout: The dropout rate inside the Transformer.
        head_dropout: The dropout rate before the linear head.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        *,
        kernels: DistinctList[Count] = [16, 32, 64],
        filters: Count = 8,
        multiplier: Count = 2,
        pool: Count = 50,
        dropout: Rate = 0.3,
        depth: Count = 2,
        heads: Count = 4,
        encoder_dropout: Rate = 0.3,
        head_dropout: Rate = 0.5,
    ) -> None:
        super().__init__()
        require_length(n_times, max(pool, 2))
        self.branches = _Branches(n_chans, kernels, filters, multiplier, pool)
        width = len(kernels) * filters * multiplier
        steps = n_times // pool
        self.encoder = nn.Sequential(
            Dropout(dropout),
            PositionalEncoding(width, steps),
            transformer_encoder(width, depth, heads, encoder_dropout, norm_first=True),
        )
        self.n_features = width * steps
        self.head = nn.Sequential(Dropout(head_dropout), nn.Linear(self.n_features, n_outputs))

    def features(self, x: Tensor) -> Tensor:
        """Return the Transformer's output, flattened to (batch, time steps x feature maps)."""
        return self.encoder(self.branches(x).transpose(1, 2)).flatten(1)

    @property
    def cam_layer(self) -> nn.Module:
        """The convolutional branches, whose joined output Grad-CAM reads."""
        return self.branches


class _Branches(nn.ModuleList):
    """Parallel branches of convolutions and pooling, one per kernel length, with outputs joined."""

    def __init__(
        self, n_chans: int, kernels: list[int], filters: int, multiplier: int, pool: int
    ) -> None:
        super().__init__()
        for kernel in kernels:
            stem = Stem(n_chans, filters, multiplier, kernel, same_padding(kernel))
            self.append(nn.Sequential(stem, NormPool(filters * multiplier, pool)))

    def forward(self, x: Tensor) -> Tensor:
        """Apply every branch to the trials (batch, channel, time), and join the outputs.

        The result is (batch, feature map, pooled time).
        """
        return torch.cat([branch(x) for branch in self], 1)
