"""Convolution along time, by whichever method is quickest for its shape."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.models.fast.block_dft import block_dft_conv, block_dft_cost
from mi_lightning.models.fast.switch import full_precision, tuned_for


def convolve(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    sides: tuple[int, int] = (0, 0),
    dilation: int = 1,
    groups: int = 1,
) -> Tensor:
    """`conv1d` of `x` with `sides` zeros before and after it."""
    if tuned_for(x) and dilation == 1 and len(x) >= 4:  # few trials do not repay the set-up
        with full_precision(x):
            y = _quickly(x, weight, sides, groups)
        if y is not None:
            return y if bias is None else y + bias[:, None]
    return F.conv1d(F.pad(x, sides), weight, bias, dilation=dilation, groups=groups)


def _quickly(x: Tensor, weight: Tensor, sides: tuple[int, int], groups: int) -> Tensor | None:
    outputs, inputs, k = weight.shape
    if groups > 1:
        return (
            _Depthwise.apply(F.pad(x, sides), weight) if groups == outputs == x.shape[1] else None
        )
    if k == 1:
        return torch.bmm(
            weight[:, :, 0].expand(len(x), -1, -1), F.pad(x, sides) if any(sides) else x
        )
    direct_cost = 2 * k * inputs * (outputs + -outputs % 16)  # vector units work on 16 maps
    if k >= 8 and block_dft_cost(inputs, outputs, k) < direct_cost:
        return block_dft_conv(x, weight, sides)
    return None


class _Depthwise(torch.autograd.Function):
    """The CPU's depthwise kernel is quick forward only, so both gradients are put as forwards."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor) -> Tensor:
        ctx.save_for_backward(x, weight)
        return F.conv1d(x, weight, groups=len(weight))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        x, weight = ctx.saved_tensors
        maps, _, k = weight.shape
        with full_precision(x):
            to_x = F.conv1d(F.pad(gradient, (k - 1, k - 1)), weight.flip(2), groups=maps)
            rows = gradient.flatten(0, 1)[:, None]
            to_weight = F.conv1d(x.flatten(0, 1)[None], rows, groups=len(rows))
        return to_x, to_weight.view(-1, maps, 1, k).sum(0)


def merged(x: Tensor, temporal: nn.Conv2d, spatial: nn.Conv2d) -> Tensor:
    """Nothing stands between the two convolutions, so their kernels multiply into one."""
    mix = spatial.weight[..., 0]
    kernels = mix.transpose(1, 2) @ temporal.weight.flatten(1)
    assert temporal.bias is not None
    bias = (mix.sum(2) * temporal.bias).sum(1)
    return convolve(x, kernels, bias if spatial.bias is None else bias + spatial.bias)
