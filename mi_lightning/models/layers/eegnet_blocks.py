"""This module provides the convolutional blocks that EEGNet and its descendants begin with."""

from torch import Tensor, nn

from mi_lightning.models.layers.convolution import Conv, same_padding
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.pooling import NormPool
from mi_lightning.models.layers.stem import Stem


class ConvFrontEnd(nn.Module):
    """EEGNet's convolutional blocks, which turn EEG trials into feature maps.

    The input is (batch, channel, time). The output is (batch, feature map, time step).

    The first block starts with the "stem": a temporal convolution, batch norm and a spatial
    convolution. The second block starts with another temporal convolution. Each block ends with
    batch norm, ELU, mean pooling and dropout.

    Args:
        n_chans: The number of channels.
        filters: The number of temporal filters in the stem.
        multiplier: The number of spatial filters for each temporal filter.
        kernels: The kernel lengths of the first and the second block.
        pools: The pooling sizes of the first and the second block.
        dropout: The dropout rate after each block.
        separable: Whether the second convolution filters each map by itself, and then mixes the
            maps with a pointwise convolution (kernel size 1).
        symmetric: Whether to pad both ends by half a kernel. An even kernel then adds one sample.
        elu_first: Whether the first block applies ELU before its batch norm.
        last_dropout: Whether dropout follows the last block. With only one block, dropout always
            follows.
        stem: The class that builds the stem: `Stem` or a subclass of it.
        blocks: The number of blocks. A third or later block repeats the second without its pooling.

    Attributes:
        width: The number of output maps, which is filters x multiplier.
        length_gains: By how many samples the padded convolution makes the signal longer, in each
            of the first two blocks.
    """

    blocks = 2  # A network that an earlier release pickled has two blocks, and does not say so.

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
        width = filters * multiplier  # the number of feature maps
        self.width = width
        self.blocks = blocks
        first_kernel, second_kernel = kernels
        first_padding = _padding(first_kernel, symmetric)
        # A padded convolution may make the signal longer.
        first_extra_samples = _extra_samples(first_kernel, first_padding)

        # Block 1. `self.first` is its batch norm, ELU and pooling.
        self.stem = stem(n_chans, filters, multiplier, first_kernel, first_padding)
        self.first = NormPool(width, pools[0], activation="elu_before_norm" if elu_first else "elu")
        if blocks == 1:
            self.length_gains = (first_extra_samples, 0)
            self.pools = (pools[0], 1)
        else:
            # Block 2. `self.second` is its batch norm, ELU and pooling.
            second_padding = _padding(second_kernel, symmetric)
            self.conv, self.pointwise, self.second = _later_block(
                width, second_kernel, second_padding, pools[1], separable
            )
            second_extra_samples = _extra_samples(second_kernel, second_padding)
            self.length_gains = (first_extra_samples, second_extra_samples)
            self.pools = pools

        # Blocks 3 and later, if there are any. They do not pool.
        self.further = nn.Sequential()
        for _ in range(blocks - 2):
            block = _later_block(
                width, second_kernel, same_padding(second_kernel), pool=1, separable=separable
            )
            self.further.extend([Dropout(dropout), *block])
        self.dropout = Dropout(dropout)
        self.last_dropout = Dropout(dropout if last_dropout else 0)

    def forward(self, x: Tensor) -> Tensor:
        """Turn trials (batch, channel, time) into (batch, feature map, time step after pooling)."""
        maps = self.stem(x)  # block 1: temporal convolution, batch norm, spatial convolution
        maps = self.dropout(self.first(maps))  # block 1: batch norm, ELU, pooling, dropout
        if self.blocks == 1:
            return maps.contiguous()
        maps = self.pointwise(self.conv(maps))  # block 2: convolutions
        maps = self.second(maps)  # block 2: batch norm, ELU, pooling
        if self.blocks > 2:
            maps = self.further(maps)
        return self.last_dropout(maps.contiguous())

    def steps(self, n_times: int) -> int:
        """Return the number of time steps left after pooling, for trials of `n_times` samples."""
        length = n_times
        for extra_samples, pool_size in zip(self.length_gains, self.pools, strict=True):
            length = (length + extra_samples) // pool_size
        return length

    def min_samples(self, steps: int = 1) -> int:
        """Return how many samples a trial needs for the output to have `steps` time steps.

        The result is also large enough that every batch norm receives at least two values for each
        feature map. Without that, training would fail on a batch of one trial.
        """
        if self.blocks > 2:  # The later blocks have a batch norm after both poolings.
            steps = max(steps, 2)
        return self.pools[0] * max(self.pools[1] * steps, 2)


def _padding(kernel: int, symmetric: bool) -> tuple[int, int]:
    """Return the numbers of zeros to add before and after a signal."""
    return (kernel // 2, kernel // 2) if symmetric else same_padding(kernel)


def _extra_samples(kernel: int, padding: tuple[int, int]) -> int:
    """Return by how many samples a padded convolution's output is longer than its input."""
    return sum(padding) + 1 - kernel


def _later_block(
    width: int, kernel: int, padding: tuple[int, int], pool: int, separable: bool
) -> tuple[nn.Module, nn.Module, nn.Module]:
    """Build the three layers of a second or later block of `ConvFrontEnd`.

    They are a temporal convolution, a convolution that mixes the `width` feature maps, and a
    `NormPool` (batch norm, activation and pooling). If `separable` is false, the first convolution
    already mixes the maps, so the second is an identity.
    """
    conv = Conv(width, width, kernel, padding, groups=width if separable else 1, bias=False)
    pointwise = Conv(width, width, 1, bias=False) if separable else nn.Identity()
    return conv, pointwise, NormPool(width, pool)


# A `Classifier` that an earlier release pickled refers to the class by this name.
Front = ConvFrontEnd
