"""The two convolutional blocks that EEGNet and its descendants begin with."""

from torch import Tensor, nn

from mi_lightning.config.networks import FrontArgs
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.stem import Stem


class Front(nn.Module):
    """(batch, channel, time) to (batch, width, steps).

    The stem, then a second temporal convolution, each followed by batch norm, ELU, mean pooling
    and dropout. `symmetric` pads half a kernel on both sides, so an even kernel adds a sample.
    """

    def __init__(
        self, n_chans: int, args: FrontArgs, separable: bool = False, symmetric: bool = False
    ) -> None:
        super().__init__()
        self.width = width = args.filters * args.multiplier
        kernels = args.kernel, args.second_kernel
        first, second = [((k if symmetric else k - 1) // 2, k // 2) for k in kernels]
        self.added = [(k + 1) % 2 if symmetric else 0 for k in kernels]
        self.pools = args.pool, args.second_pool
        self.stem = Stem(n_chans, args.filters, args.multiplier, args.kernel, first)
        self.first = self._reduce(args.pool, args.dropout)
        groups = width if separable else 1
        self.conv = nn.Sequential(
            nn.ZeroPad1d(second),
            nn.Conv1d(width, width, args.second_kernel, groups=groups, bias=False),
        )
        if separable:
            self.conv.append(nn.Conv1d(width, width, 1, bias=False))
        self.second = self._reduce(args.second_pool, args.dropout)

    def _reduce(self, pool: int, dropout: float) -> nn.Module:
        return nn.Sequential(
            nn.BatchNorm1d(self.width), nn.ELU(), nn.AvgPool1d(pool), Dropout(dropout)
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.conv(self.first(self.stem(x))))

    def steps(self, n_times: int) -> int:
        for added, pool in zip(self.added, self.pools, strict=True):
            n_times = (n_times + added) // pool
        return n_times

    def shortest(self, steps: int = 1) -> int:
        """The fewest samples that fill `steps`, and give batch norm two values from one trial."""
        return self.pools[0] * max(self.pools[1] * steps, 2)
