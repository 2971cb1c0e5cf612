"""This module provides a convolution along time whose padding may differ at the two ends."""

from torch import Tensor, nn

from mi_lightning.models.fast.convolution import convolve


def same_padding(kernel: int) -> tuple[int, int]:
    """Return the numbers of zeros (before, after) with which a convolution keeps the length.

    `kernel` is the length of the convolution's kernel. A kernel of 4 needs (1, 2).
    """
    return (kernel - 1) // 2, kernel // 2


class Conv(nn.Conv1d):
    """A faster `nn.Conv1d` for CPUs, whose padding may differ at the two ends of the signal.

    Args:
        inputs: The number of input channels.
        outputs: The number of output channels.
        kernel: The kernel size.
        sides: The padding, as the numbers of zeros to add before and after the signal.
        dilation: The spacing between the kernel's elements.
        groups: The number of groups of channels that are convolved separately.
        bias: Whether to learn a bias for each output channel.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        kernel: int,
        sides: tuple[int, int] = (0, 0),
        dilation: int = 1,
        groups: int = 1,
        bias: bool = True,
    ) -> None:
        super().__init__(inputs, outputs, kernel, dilation=dilation, groups=groups, bias=bias)
        self.sides = sides

    def forward(self, x: Tensor) -> Tensor:
        """Convolve `x` (batch, inputs, time) along time, giving (batch, outputs, new time)."""
        return convolve(x, self.weight, self.bias, self.sides, self.dilation[0], self.groups)
