"""The two convolutional blocks that EEGNet and its descendants begin with."""

from torch import Tensor, nn

from mi_lightning.config.networks import FrontArgs
from mi_lightning.models.layers.convolution import Conv, same
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.pooling import NormPool
from mi_lightning.models.layers.stem import Stem


class Front(nn.Module):
    """(batch, channel, time) to (batch, width, steps).

    The stem, then a second temporal convolution, each followed by batch norm, ELU, mean pooling
    and dropout. `symmetric` pads half a kernel on both sides, so an even kernel adds a sample.
    `elu_first` swaps the first block's batch norm and ELU.
    """

    def __init__(
        self,
        n_chans: int,
        args: FrontArgs,
        *,
        separable: bool = False,
        symmetric: bool = False,
        elu_first: bool = False,
        last_dropout: bool = True,
        stem: type[Stem] = Stem,
    ) -> None:
        super().__init__()
        self.width = width = args.filters * args.multiplier
        kernels = args.kernel, args.second_kernel
        first, second = [(k // 2, k // 2) if symmetric else same(k) for k in kernels]
        self.added = sum(first) + 1 - args.kernel, sum(second) + 1 - args.second_kernel
        self.pools = args.pool, args.second_pool
        self.stem = stem(n_chans, args.filters, args.multiplier, args.kernel, first)
        self.first = NormPool(
            width, args.pool, activation="elu_before_norm" if elu_first else "elu"
        )
        groups = width if separable else 1
        self.conv = Conv(width, width, args.second_kernel, second, groups=groups, bias=False)
        self.pointwise = Conv(width, width, 1, bias=False) if separable else nn.Identity()
        self.second = NormPool(width, args.second_pool)
        self.dropout = Dropout(args.dropout)
        self.last_dropout = Dropout(args.dropout if last_dropout else 0)

    def forward(self, x: Tensor) -> Tensor:
        maps = self.dropout(self.first(self.stem(x)))
        return self.last_dropout(self.second(self.pointwise(self.conv(maps))))

    def steps(self, n_times: int) -> int:
        for added, pool in zip(self.added, self.pools, strict=True):
            n_times = (n_times + added) // pool
        return n_times

    def shortest(self, steps: int = 1) -> int:
        """The samples that fill `steps`, and give batch norm two values from one trial."""
        return self.pools[0] * max(self.pools[1] * steps, 2)
