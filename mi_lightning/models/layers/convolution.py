"""Convolution along time."""

from torch import Tensor, nn

from mi_lightning.models.fast.convolution import convolve


def same(kernel: int) -> tuple[int, int]:
    """The zeros before and after a signal that keep its length."""
    return (kernel - 1) // 2, kernel // 2


class Conv(nn.Conv1d):
    """torch's, with different padding on each side."""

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
        return convolve(x, self.weight, self.bias, self.sides, self.dilation[0], self.groups)
