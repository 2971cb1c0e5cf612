"""Batch norm, activations and pooling, on operations that a CPU vectorises.

They work on (map, batch, time), where each map's values lie together.
"""

import math
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from mi_lightning.models.batch_norm import is_synced, track
from mi_lightning.models.fast.switch import full_precision, tuned_for

Activation = Literal["elu", "square", "elu_before_norm"]
_LOG2_E = 1 / math.log(2)  # exp2 is several times as quick as ELU's own exponential


def suits(x: Tensor, norm: nn.BatchNorm1d) -> bool:
    return tuned_for(x) and norm.training and not is_synced(norm)


def norm_pool(
    x: Tensor, norm: nn.BatchNorm1d, activation: Activation, size: int, stride: int
) -> Tensor:
    block = math.gcd(size, stride)  # overlapping pools share these blocks' means
    x = x.transpose(0, 1)
    with full_precision(x):
        x = _Elu.apply(x) if activation == "elu_before_norm" else x
        y = _normalise(x, norm, _LOG2_E if activation == "elu" else 1)
        means = _MeanOfBlocks.apply(y, activation, block).transpose(0, 1)
    return means if size == stride else F.avg_pool1d(means, size // block, stride // block)


def norm_halve(x: Tensor, norm: nn.BatchNorm1d) -> Tensor:
    """Batch norm, and then the larger of each pair of steps."""
    with full_precision(x):
        return _MaxOfPairs.apply(_normalise(x.transpose(0, 1), norm)).transpose(0, 1)


def _normalise(x: Tensor, norm: nn.BatchNorm1d, scale: float = 1) -> Tensor:
    """Batch norm is group norm with the batch as one sample, whose kernel is far quicker."""
    maps, count = len(x), x[0].numel()
    rows, weight, bias = x.contiguous().view(1, maps, count), scale * norm.weight, scale * norm.bias
    y, mean, inverse_std = torch.native_group_norm(
        rows, weight, bias, 1, maps, count, maps, norm.eps
    )
    variance = (inverse_std.detach().view(-1) ** -2 - norm.eps).clamp_min(0)
    track(norm, mean.detach().view(-1), variance, count)
    return y.view(x.shape)


class _Elu(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        slope = x.clamp_max(0).mul_(_LOG2_E).exp2_()
        ctx.save_for_backward(slope)
        return x.relu().add_(slope).sub_(1)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient * ctx.saved_tensors[0]


class _MeanOfBlocks(torch.autograd.Function):
    """The activation and its means. For ELU, `y` comes multiplied by log2(e)."""

    @staticmethod
    def forward(ctx: Any, y: Tensor, activation: Activation, block: int) -> Tensor:
        ctx.shape, ctx.block, ctx.factor, slope = y.shape, block, 1 / block, None
        y = y[..., : y.shape[2] - y.shape[2] % block]
        if activation == "elu":
            slope, ctx.factor = y.clamp_max(0).exp2_(), 1 / (_LOG2_E * block)
            y = y.relu_() if y.is_contiguous() else y.relu()  # nothing else reads it
            torch.add(slope, y, alpha=1 / _LOG2_E, out=y)  # ELU plus one
        elif activation == "square":
            slope, ctx.factor, y = y, 2 / block, y * y
        ctx.save_for_backward(slope)
        means = (y.reshape(-1, block) @ y.new_full((block,), 1 / block)).view(*y.shape[:2], -1)
        return means.sub_(1) if activation == "elu" else means

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (slope,), used = ctx.saved_tensors, gradient.shape[2] * ctx.block
        with full_precision(gradient):
            # As a product, repeating each value is quick if it makes rows of at least 16.
            width = math.gcd(gradient.numel(), 16 // min(ctx.block, 16))
            repeat = torch.eye(width, dtype=gradient.dtype).repeat_interleave(ctx.block, 1)
            spread = gradient.reshape(-1, width) @ (repeat * ctx.factor)
        spread = spread.view(*ctx.shape[:2], used)
        to_y = spread if used == ctx.shape[2] else spread.new_empty(ctx.shape)
        to_y[..., used:] = 0
        torch.mul(spread, 1 if slope is None else slope, out=to_y[..., :used])
        return to_y, None, None


class _MaxOfPairs(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, y: Tensor) -> Tensor:
        first, rise = y[..., :-1:2], y[..., 1::2] - y[..., :-1:2]
        larger = rise.relu_() + first
        ctx.save_for_backward(rise.sign_())
        ctx.is_odd = y.shape[2] % 2
        return larger

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        to_second = ctx.saved_tensors[0] * gradient
        # Making complex numbers is the quickest way to interleave two tensors.
        to_y = torch.view_as_real(torch.complex(gradient - to_second, to_second)).flatten(2)
        return F.pad(to_y, (0, 1)) if ctx.is_odd else to_y
