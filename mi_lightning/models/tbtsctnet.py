import torch
from torch import Tensor, nn

from mi_lightning.config.section import Count, DistinctList, Rate
from mi_lightning.models.layers.convolution import same
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.pooling import NormPool
from mi_lightning.models.layers.stem import Stem
from mi_lightning.models.layers.transformer import Positions, encoder
from mi_lightning.models.network import Network, require_length


class TBTSCTNet(Network):
    """An interpretation of TBTSCTNet: three CNN branches of different scales and a Transformer.

    From its short description in Liao et al. 2025; all sizes are ours.

    Shapes:
        (batch, n_chans, n_times) -> (batch, n_times / pool, branches x filters x multiplier) ->
        linear head.

    Args:
        kernels: One branch for each, in samples.
        filters, multiplier: Temporal filters in each branch, and spatial filters for each.
        pool, dropout: The mean pooling in samples, and the dropout after it.
        depth, heads, encoder_dropout: The Transformer.
        head_dropout: Before the linear head.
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
        width, steps = len(kernels) * filters * multiplier, n_times // pool
        self.encoder = nn.Sequential(
            Dropout(dropout),
            Positions(width, steps),
            encoder(width, depth, heads, encoder_dropout, norm_first=True),
        )
        self.n_features = width * steps
        self.head = nn.Sequential(Dropout(head_dropout), nn.Linear(self.n_features, n_outputs))

    def features(self, x: Tensor) -> Tensor:
        return self.encoder(self.branches(x).transpose(1, 2)).flatten(1)

    @property
    def cam_layer(self) -> nn.Module:
        return self.branches


class _Branches(nn.ModuleList):
    def __init__(
        self, n_chans: int, kernels: list[int], filters: int, multiplier: int, pool: int
    ) -> None:
        super().__init__()
        for kernel in kernels:
            stem = Stem(n_chans, filters, multiplier, kernel, same(kernel))
            self.append(nn.Sequential(stem, NormPool(filters * multiplier, pool)))

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([branch(x) for branch in self], 1)
