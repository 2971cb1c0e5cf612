"""Convolution along time, by whichever method is quickest for its shape."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.models.fast.block_dft import block_dft_conv, block_dft_cost
from mi_lightning.models.fast.padding import padded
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
        return _depthwise(x, weight, sides) if groups == outputs == x.shape[1] else None
    if k == 1:
        rows = (F.pad(x, sides) if any(sides) else x).transpose(0, 1).flatten(1)
        return (weight[:, :, 0] @ rows).view(outputs, len(x), -1).transpose(0, 1)
    direct_cost = 2 * k * inputs * (outputs + -outputs % 16)  # vector units work on 16 maps
    if k >= 8 and block_dft_cost(inputs, outputs, k) < direct_cost:
        return block_dft_conv(x, weight, sides)
    return None


def _depthwise(x: Tensor, weight: Tensor, sides: tuple[int, int]) -> Tensor:
    """As products of blocks of samples with a band matrix for each map."""
    (batch, maps, time), k = x.shape, weight.shape[2]
    size, length = k + -k % 16, time + sum(sides)
    rows = padded(x.transpose(0, 1), sides[0], sides[1] + -length % size)
    band = F.pad(weight[:, 0], (size - 1, 2 * size - k)).unfold(1, size, 1).flip(2)
    y = _Banded.apply(rows.reshape(maps, -1, size), *band.chunk(2, 1))
    return y.view(maps, batch, -1)[:, :, : length - k + 1].transpose(0, 1)


class _Banded(torch.autograd.Function):
    """Each block times `own`, plus the next block times `following`."""

    @staticmethod
    def forward(ctx: Any, blocks: Tensor, own: Tensor, following: Tensor) -> Tensor:
        ctx.save_for_backward(blocks, own, following)
        y = blocks @ own
        y[:, :-1] += blocks[:, 1:] @ following
        return y

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        blocks, own, following = ctx.saved_tensors
        with full_precision(blocks):
            to_blocks = gradient @ own.mT
            to_blocks[:, 1:] += gradient[:, :-1] @ following.mT
            return to_blocks, blocks.mT @ gradient, blocks[:, 1:].mT @ gradient[:, :-1]


def merged(x: Tensor, temporal: nn.Conv2d, spatial: nn.Conv2d) -> Tensor:
    """Nothing stands between the two convolutions, so their kernels multiply into one."""
    mix = spatial.weight[..., 0]
    kernels = mix.transpose(1, 2) @ temporal.weight.flatten(1)
    assert temporal.bias is not None
    bias = (mix.sum(2) * temporal.bias).sum(1)
    return convolve(x, kernels, bias if spatial.bias is None else bias + spatial.bias)
