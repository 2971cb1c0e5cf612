"""Batch norm, an activation and mean pooling as one, on operations that a CPU vectorises."""

import math
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from mi_lightning.models.batch_norm import affine
from mi_lightning.models.fast.switch import full_precision

Activation = Literal["elu", "square", "elu_before_norm"]


def norm_pool(
    x: Tensor, norm: nn.BatchNorm1d, activation: Activation, size: int, stride: int
) -> Tensor:
    block = math.gcd(size, stride)  # overlapping pools share these blocks' means
    means = _Fused.apply(x, norm.weight, norm.bias, norm, activation, block)
    return means if size == stride else F.avg_pool1d(means, size // block, stride // block)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        weight: Tensor,
        bias: Tensor,
        norm: nn.BatchNorm1d,
        activation: Activation,
        block: int,
    ) -> Tensor:
        batch, maps, time = x.shape
        count, used = batch * time, time - time % block
        mean = x.sum(2).sum(0) / count
        centred = x - mean[:, None]
        variance = torch.linalg.vector_norm(centred, dim=2).square().sum(0) / count
        gain, _ = affine(norm, (mean, variance, count))
        # exp2 is three times as quick as ELU's own exponential.
        base = 1 / math.log(2) if activation == "elu" else 1.0
        y = (centred[:, :, :used] * (base * gain)[:, None]).add_(base * bias[:, None]).contiguous()
        slope = None
        if activation == "elu":
            slope = y.clamp_max(0).exp2_()
            y = torch.add(slope, y.relu_(), alpha=1 / base, out=y)  # ELU plus one
        elif activation == "square":
            slope, y = y, y * y  # half the slope
        ctx.save_for_backward(centred, slope, gain, (variance + norm.eps).rsqrt())
        ctx.block, ctx.factor = block, (2 if activation == "square" else 1) / block
        with full_precision(x):
            means = (y.view(-1, block) @ y.new_full((block,), 1 / block)).view(batch, maps, -1)
        return means - 1 if activation == "elu" else means

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        centred, slope, gain, inverse_std = ctx.saved_tensors
        batch, maps, time = centred.shape
        with full_precision(centred):
            # As a product, repeating each value is quick if it makes rows of at least 16.
            width = math.gcd(gradient.numel(), 16 // min(ctx.block, 16))
            repeat = torch.eye(width, dtype=centred.dtype).repeat_interleave(ctx.block, 1)
            spread = gradient.reshape(-1, width) @ (repeat * ctx.factor)
        to_y = spread.view(batch, maps, -1)
        if slope is not None:
            to_y.mul_(slope)
        used, count = to_y.shape[2], batch * time
        to_x = torch.empty_like(centred)
        to_bias = to_y.sum(2).sum(0)
        to_weight = (
            torch.mul(to_y, centred[:, :, :used], out=to_x[:, :, :used]).sum(2).sum(0) * inverse_std
        )
        torch.mul(centred, (-gain * inverse_std * to_weight / count)[:, None], out=to_x)
        to_x.sub_((gain * to_bias / count)[:, None])[:, :, :used].addcmul_(to_y, gain[:, None])
        return to_x, to_weight, to_bias, None, None, None
