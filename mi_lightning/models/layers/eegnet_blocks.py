"""The two convolutional blocks that EEGNet and its descendants begin with."""

from torch import Tensor, nn

from mi_lightning.models.layers.convolution import Conv, same
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.pooling import NormPool
from mi_lightning.models.layers.stem import Stem


class Front(nn.Module):
    """(batch, channel, time) to (batch, width, steps).

    The stem, then a second temporal convolution, each followed by batch norm, ELU, mean pooling
    and dropout. `symmetric` pads half a kernel on both sides, so an even kernel adds a sample.
    `elu_first` swaps the first block's batch norm and ELU. With `blocks=1` there is only the
    stem's block. Blocks beyond two repeat the second without its pooling.
    """

    def __init__(
        self,
        n_chans: int,
        filters: int,
        multiplier: int,
        kernels: tuple[int, int],
        pools: tuple[int, int],
        dropout: float,
        *,
        separable: bool = False,
        symmetric: bool = False,
        elu_first: bool = False,
        last_dropout: bool = True,
        stem: type[Stem] = Stem,
        blocks: int = 2,
    ) -> None:
        super().__init__()
        self.width = width = filters * multiplier
        first, second = [(k // 2, k // 2) if symmetric else same(k) for k in kernels]
        self.added = sum(first) + 1 - kernels[0], sum(second) + 1 - kernels[1]
        self.pools, self.blocks = pools, blocks
        self.stem = stem(n_chans, filters, multiplier, kernels[0], first)
        self.first = NormPool(width, pools[0], activation="elu_before_norm" if elu_first else "elu")

        def block(padding: tuple[int, int], pool: int) -> tuple[nn.Module, nn.Module, nn.Module]:
            groups = width if separable else 1
            conv = Conv(width, width, kernels[1], padding, groups=groups, bias=False)
            pointwise = Conv(width, width, 1, bias=False) if separable else nn.Identity()
            return conv, pointwise, NormPool(width, pool)

        if blocks == 1:
            self.added, self.pools = (self.added[0], 0), (pools[0], 1)
        else:
            self.conv, self.pointwise, self.second = block(second, pools[1])
        self.further = nn.Sequential()
        for _ in range(blocks - 2):
            self.further.extend([Dropout(dropout), *block(same(kernels[1]), 1)])
        self.dropout = Dropout(dropout)
        self.last_dropout = Dropout(dropout if last_dropout else 0)

    def forward(self, x: Tensor) -> Tensor:
        maps = self.dropout(self.first(self.stem(x)))
        if self.blocks == 1:
            return maps.contiguous()
        maps = self.second(self.pointwise(self.conv(maps)))
        return self.last_dropout(self.further(maps).contiguous())

    def steps(self, n_times: int) -> int:
        for added, pool in zip(self.added, self.pools, strict=True):
            n_times = (n_times + added) // pool
        return n_times

    def shortest(self, steps: int = 1) -> int:
        """The samples that fill `steps`, and give batch norm two values from one trial."""
        if self.blocks > 2:  # these normalise after both pools
            steps = max(steps, 2)
        return self.pools[0] * max(self.pools[1] * steps, 2)
