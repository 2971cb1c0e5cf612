"""This module runs batch norm, an activation and pooling together, during training on a CPU.

These layers do little arithmetic, but they read a network's largest tensors. Four ideas speed them
up:

1. The tensors are arranged as (map, batch, time), so that each map's values lie together in memory.
2. Batch norm scales each map by its statistics over the batch and time. That is group norm with the
   whole batch as one sample and one group for each map, and torch's group norm is far faster.
3. ELU(x) equals `relu(x) + exp(min(x, 0)) - 1`, and its derivative is the middle term. So the
   forward pass can keep that term, and the backward pass is one multiplication. The exponential is
   computed as `exp(x) = 2 ** (x * log2(e))`, which is several times as fast as ELU's own.
4. The mean of a block of samples is a matrix product with a vector of equal weights.
"""

import math
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from mi_lightning.models.batch_norm import is_synced, update_running_statistics
from mi_lightning.models.fast.switch import use_cpu_fast_paths, without_autocast

Activation = Literal["elu", "square", "elu_before_norm"]
_LOG2_E = 1 / math.log(2)
_FAST_ROW_LENGTH = 16  # A matrix product is slow if the rows of its result are much shorter.


def use_fast_pooling(x: Tensor, norm: nn.BatchNorm1d) -> bool:
    """Return whether `norm_and_mean_pool` and `norm_and_max_pool` can be used for `x`.

    They need an input for which this package's faster CPU code is enabled, and a batch norm in
    training mode that does not share its statistics with other processes.
    """
    return use_cpu_fast_paths(x) and norm.training and not is_synced(norm)


def norm_and_mean_pool(
    x: Tensor, norm: nn.BatchNorm1d, activation: Activation, size: int, stride: int
) -> Tensor:
    """Apply batch norm, an activation and mean pooling.

    Args:
        x: The input, (batch, feature map, time).
        norm: A batch norm in training mode. Its running statistics are updated.
        activation: "elu" for ELU(norm(x)), "square" for norm(x) ** 2, or "elu_before_norm" for
            norm(ELU(x)).
        size: The length of a pooling window, in samples.
        stride: The distance between the starts of two windows, in samples.

    Returns:
        A tensor (batch, feature map, window), with (time - size) // stride + 1 pooling windows.
    """
    # Every window consists of whole blocks of this length, so overlapping windows share the work.
    block = math.gcd(size, stride)
    x = x.transpose(0, 1)  # The faster batch norm below needs the feature maps on the first axis.
    with without_autocast(x):
        if activation == "elu_before_norm":
            x = _Elu.apply(x)
        # For "elu", `_ActivatedBlockMeans` expects its input multiplied by log2(e), which lets it
        # use a faster exponential. The batch norm multiplies anyway, so it applies that factor too.
        y = _batch_norm(x, norm, scale=_LOG2_E if activation == "elu" else 1)
        block_means = _ActivatedBlockMeans.apply(y, activation, block).transpose(0, 1)
    if size == stride:
        return block_means
    return F.avg_pool1d(block_means, size // block, stride // block)


def norm_and_max_pool(x: Tensor, norm: nn.BatchNorm1d) -> Tensor:
    """Apply batch norm, and then keep the larger value of each pair of samples.

    Args:
        x: The input, (batch, feature map, time).
        norm: A batch norm in training mode. Its running statistics are updated.

    Returns:
        A tensor (batch, feature map, time // 2).
    """
    with without_autocast(x):
        return _MaxOfPairs.apply(_batch_norm(x.transpose(0, 1), norm)).transpose(0, 1)


def _batch_norm(x: Tensor, norm: nn.BatchNorm1d, scale: float = 1) -> Tensor:
    """Apply the batch norm `norm` to `x`, and multiply the result by `scale`.

    `x` is (feature map, batch, time). This calls torch's group norm with one group for each map,
    which is equivalent and much faster. The running statistics of `norm` are updated too.
    """
    n_maps, count = len(x), x[0].numel()
    one_sample = x.contiguous().view(1, n_maps, count)
    weight, bias = scale * norm.weight, scale * norm.bias
    # The four integers are the batch size and the numbers of maps, values in each map, and groups.
    y, mean, inverse_std = torch.native_group_norm(
        one_sample, weight, bias, 1, n_maps, count, n_maps, norm.eps
    )
    variance = (inverse_std.detach().view(-1) ** -2 - norm.eps).clamp_min(0)
    update_running_statistics(norm, mean.detach().view(-1), variance, count)
    return y.view(x.shape)


class _Elu(torch.autograd.Function):
    """Computes ELU with a base-2 exponential, and keeps its derivative for the backward pass."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        """Return ELU of `x`, which may have any shape."""
        derivative = x.clamp_max(0).mul_(_LOG2_E).exp2_()  # exp(min(x, 0))
        ctx.save_for_backward(derivative)
        return x.relu().add_(derivative).sub_(1)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> Tensor:
        """Return the gradient of `x`."""
        (derivative,) = ctx.saved_tensors
        return grad_output * derivative


class _ActivatedBlockMeans(torch.autograd.Function):
    """Applies an activation function, then averages over time blocks that do not overlap."""

    @staticmethod
    def forward(ctx: Any, y: Tensor, activation: Activation, block: int) -> Tensor:
        """Return the mean activation in each block of samples.

        Args:
            ctx: Autograd's store for what `backward` needs.
            y: The input, (feature map, batch, time). For "elu", it may be overwritten.
            activation: What is averaged. For "square", it is y ** 2. For "elu", it is the ELU of
                y / log2(e). For "elu_before_norm", it is `y` itself, whose ELU was applied earlier.
            block: The number of samples in a block. Samples after the last whole block are ignored.

        Returns:
            A tensor (feature map, batch, time // block).
        """
        ctx.shape, ctx.block = y.shape, block
        y = y[..., : y.shape[2] - y.shape[2] % block]
        # For `backward`: d(block's mean) / d(one sample of y) is `slope * ctx.slope_scale`.
        if activation == "elu":
            activated, slope = _elu_plus_one_and_slope(y)
            ctx.slope_scale = 1 / (_LOG2_E * block)
        elif activation == "square":
            slope = y
            ctx.slope_scale = 2 / block
            activated = y * y
        else:
            slope = None
            ctx.slope_scale = 1 / block
            activated = y
        ctx.save_for_backward(slope)
        equal_weights = y.new_full((block,), 1 / block)
        means = (activated.reshape(-1, block) @ equal_weights).view(*y.shape[:2], -1)
        # ELU's extra 1 is subtracted only now, because there are fewer means than samples.
        return means.sub_(1) if activation == "elu" else means

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_means: Tensor) -> tuple[Tensor, None, None]:
        """Return the gradient of the input `y` of `forward`.

        Each sample receives the gradient of its block's mean, times the derivative of that mean
        with respect to the sample. `forward` saved this derivative in two parts: `slope` for each
        sample (None means 1), and the constant `ctx.slope_scale`.
        """
        (slope,) = ctx.saved_tensors
        n_maps, batch, time = ctx.shape
        n_used = grad_means.shape[2] * ctx.block
        repeated = _repeat_and_scale(grad_means, ctx.block, ctx.slope_scale)
        repeated = repeated.view(n_maps, batch, n_used)
        grad_y = repeated if n_used == time else repeated.new_empty(ctx.shape)
        grad_y[..., n_used:] = 0
        torch.mul(repeated, 1 if slope is None else slope, out=grad_y[..., :n_used])
        return grad_y, None, None


def _elu_plus_one_and_slope(y: Tensor) -> tuple[Tensor, Tensor]:
    """Return ELU(z) + 1 and ELU's derivative at z, given `y = z * log2(e)`. `y` may be overwritten.

    The input has this factor because exp(z) then equals 2 ** y, which is faster to compute.

                    derivative   relu(z)   their sum, which is ELU(z) + 1
        z < 0       exp(z)       0         exp(z)
        z >= 0      1            z         z + 1
    """
    slope = y.clamp_max(0).exp2_()
    result = y.relu_() if y.is_contiguous() else y.relu()  # So far, this is relu(z) * log2(e).
    torch.add(slope, result, alpha=1 / _LOG2_E, out=result)  # result = slope + result / log2(e)
    return result, slope


def _repeat_and_scale(values: Tensor, n_repeats: int, scale: float) -> Tensor:
    """Multiply each value by `scale`, repeat it `n_repeats` times, and return them as a matrix.

    A matrix product does this quickly. For example, with two values at a time and three repeats:

        (a b) @ | 1 1 1 0 0 0 | = (a a a b b b)
                | 0 0 0 1 1 1 |
    """
    # The product is slow if its result has short rows. So each row of the result repeats several
    # values (two in the example), and all rows must have equally many.
    wanted_per_row = max(_FAST_ROW_LENGTH // n_repeats, 1)
    values_per_row = math.gcd(values.numel(), wanted_per_row)
    with without_autocast(values):
        identity = torch.eye(values_per_row, dtype=values.dtype)
        repeater = identity.repeat_interleave(n_repeats, 1) * scale
        return values.reshape(-1, values_per_row) @ repeater


class _MaxOfPairs(torch.autograd.Function):
    """Keeps the larger value of each pair of samples, using max(a, b) = a + relu(b - a)."""

    @staticmethod
    def forward(ctx: Any, y: Tensor) -> Tensor:
        """Keep the larger sample of each pair, which halves the last axis.

        `y` is (feature map, batch, time), and the result is (feature map, batch, time // 2).
        """
        first, second = y[..., :-1:2], y[..., 1::2]
        increase = (second - first).relu_()
        larger = increase + first
        second_is_larger = increase.sign_()
        ctx.save_for_backward(second_is_larger)
        ctx.has_odd_length = y.shape[2] % 2 == 1
        return larger

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> Tensor:
        """Pass each output's gradient to the larger sample of its pair. The other sample gets 0."""
        (second_is_larger,) = ctx.saved_tensors
        grad_second = second_is_larger * grad_output
        grad_first = grad_output - grad_second
        # Making complex numbers is the fastest way to interleave two tensors.
        grad_y = torch.view_as_real(torch.complex(grad_first, grad_second)).flatten(2)
        return F.pad(grad_y, (0, 1)) if ctx.has_odd_length else grad_y
