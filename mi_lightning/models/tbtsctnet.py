"""An interpretation of TBTSCTNet, from its short description in Liao et al. 2025."""

import torch
from torch import Tensor, nn

from mi_lightning.config.networks import TBTSCTNetArgs
from mi_lightning.models.layers.convolution import same
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.pooling import NormPool
from mi_lightning.models.layers.stem import Stem
from mi_lightning.models.layers.transformer import Positions, encoder
from mi_lightning.models.network import Network, require_length


class TBTSCTNet(Network):
    """Temporal-spatial branches with kernels of different lengths, then a Transformer encoder."""

    def __init__(
        self, n_chans: int, n_times: int, n_outputs: int, sfreq: float, args: TBTSCTNetArgs
    ) -> None:
        super().__init__()
        require_length(n_times, max(args.pool, 2))
        self.branches = _Branches(n_chans, args)
        width, steps = len(args.kernels) * args.filters * args.multiplier, n_times // args.pool
        self.encoder = nn.Sequential(
            Dropout(args.dropout),
            Positions(width, steps),
            encoder(width, args.depth, args.heads, args.encoder_dropout, norm_first=True),
        )
        self.n_features = width * steps
        self.head = nn.Sequential(Dropout(args.head_dropout), nn.Linear(self.n_features, n_outputs))

    def features(self, x: Tensor) -> Tensor:
        return self.encoder(self.branches(x).transpose(1, 2)).flatten(1)

    @property
    def cam_layer(self) -> nn.Module:
        return self.branches


class _Branches(nn.ModuleList):
    def __init__(self, n_chans: int, args: TBTSCTNetArgs) -> None:
        super().__init__()
        for kernel in args.kernels:
            stem = Stem(n_chans, args.filters, args.multiplier, kernel, same(kernel))
            self.append(nn.Sequential(stem, NormPool(args.filters * args.multiplier, args.pool)))

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([branch(x) for branch in self], 1)
