"""This module computes a convolution along time, by the fastest method for the kernel's shape.

On a CPU, torch multiplies matrices much faster than it convolves. So three kinds of convolution
are rewritten as matrix products, and all others are left to torch:

- A kernel of length 1 only mixes the feature maps, which is already a matrix product.
- A depthwise convolution, which filters each map by itself, is a product with a band matrix.
- A long kernel that connects all maps is applied in the frequency domain, by `block_dft.py`.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.models.fast.block_dft import block_dft_conv, block_dft_cost
from mi_lightning.models.fast.padding import zero_pad
from mi_lightning.models.fast.switch import use_cpu_fast_paths, without_autocast

_MIN_BATCH = 4  # With fewer trials, preparing the matrices takes longer than it saves.
_MIN_TAPS_FOR_DFT = 8
_VECTOR_WIDTH = 16  # A CPU's vector instructions work on this many numbers at once.


def convolve(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    sides: tuple[int, int] = (0, 0),
    dilation: int = 1,
    groups: int = 1,
) -> Tensor:
    """Pad `x` with zeros and convolve it along time, with the same result as `F.conv1d`.

    In the shapes below, a map is one feature map, and a tap is one weight of a kernel along time.

    Args:
        x: The signals, (batch, input map, time).
        weight: The kernels, (output map, input map / groups, tap).
        bias: A value to add to each output map.
        sides: The numbers of zeros to add before and after each signal.
        dilation: The distance between the kernel's taps, in samples.
        groups: The number of groups of maps that are convolved separately.

    Returns:
        A tensor (batch, output map, output time).
    """
    if use_cpu_fast_paths(x) and dilation == 1 and len(x) >= _MIN_BATCH:
        with without_autocast(x):
            y = _convolve_by_matrix_products(x, weight, sides, groups)
        if y is not None:
            return y if bias is None else y + bias[:, None]
    return F.conv1d(F.pad(x, sides), weight, bias, dilation=dilation, groups=groups)


def _convolve_by_matrix_products(
    x: Tensor, weight: Tensor, sides: tuple[int, int], groups: int
) -> Tensor | None:
    """Convolve `x` along time, without a bias, by matrix products, which are faster on a CPU.

    Return None if no matrix method is faster for these shapes. The caller then uses `F.conv1d`.
    """
    n_outputs, n_inputs, n_taps = weight.shape
    if groups > 1:
        is_depthwise = groups == n_outputs == x.shape[1]
        return _depthwise_conv(x, weight, sides) if is_depthwise else None
    if n_taps == 1:
        if any(sides):
            x = F.pad(x, sides)
        rows = x.transpose(0, 1).flatten(1)  # (input map, batch x time)
        return (weight[:, :, 0] @ rows).view(n_outputs, len(x), -1).transpose(0, 1)
    # torch computes a whole vector of output maps at once, even if it needs only some of them.
    direct_cost = 2 * n_taps * n_inputs * _round_up(n_outputs, _VECTOR_WIDTH)
    if n_taps >= _MIN_TAPS_FOR_DFT and block_dft_cost(n_inputs, n_outputs, n_taps) < direct_cost:
        return block_dft_conv(x, weight, sides)
    return None


def _round_up(value: int, multiple: int) -> int:
    return value + (-value % multiple)


def _depthwise_conv(x: Tensor, weight: Tensor, sides: tuple[int, int]) -> Tensor:
    """Filter each map of `x` (batch, map, time) with its own kernel in `weight` (map, 1, tap).

    A map is one feature map, and a tap is one weight of a kernel along time. Filtering is a product
    with a band matrix, whose column j is the kernel moved down by j rows. For the kernel (a, b) and
    three outputs:

                                          | a 0 0 |
        (y0, y1, y2) = (x0, x1, x2, x3) @ | b a 0 |
                                          | 0 b a |
                                          | 0 0 b |

    For a whole signal, that matrix would be large and mostly zero. So the signal is cut into blocks
    that are at least as long as the kernel. A block of outputs then depends only on the same block
    of inputs and on the next one, and the same small matrix works for all blocks.
    """
    batch, n_maps, time = x.shape
    n_taps = weight.shape[2]
    block = _round_up(n_taps, _VECTOR_WIDTH)
    length = time + sum(sides)
    zeros_to_fill_last_block = -length % block
    signals = zero_pad(x.transpose(0, 1), sides[0], sides[1] + zeros_to_fill_last_block)
    # The band is (map, 2 x block, block), and band[m, i, j] is tap i - j of kernel m, or zero.
    band = F.pad(weight[:, 0], (block - 1, 2 * block - n_taps)).unfold(1, block, 1).flip(2)
    # All trials' blocks form one sequence. The outputs that reach into the next trial are cut off.
    y = _BandedProduct.apply(signals.reshape(n_maps, -1, block), *band.chunk(2, 1))
    return y.view(n_maps, batch, -1)[:, :, : length - n_taps + 1].transpose(0, 1)


class _BandedProduct(torch.autograd.Function):
    """Computes a convolution along time by multiplying blocks of samples by a banded matrix.

    The matrix is given in two halves: `upper` multiplies a block, and `lower` the next block.
    """

    @staticmethod
    def forward(ctx: Any, blocks: Tensor, upper: Tensor, lower: Tensor) -> Tensor:
        """Return `blocks[i] @ upper + blocks[i + 1] @ lower` for every block i of every map.

        A map is one feature map, and its signal is cut into blocks of samples. `blocks` and the
        result are (map, block, sample). `upper` and `lower` are the two halves of the matrix that
        filters a block, each (map, sample, sample).
        """
        ctx.save_for_backward(blocks, upper, lower)
        y = blocks @ upper
        y[:, :-1] += blocks[:, 1:] @ lower
        return y

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the gradients of `blocks`, `upper` and `lower`.

        For each product Y = A @ B, the rule is grad_A = grad_Y @ B.T and grad_B = A.T @ grad_Y.
        """
        blocks, upper, lower = ctx.saved_tensors
        with without_autocast(blocks):
            grad_blocks = grad_y @ upper.mT
            grad_blocks[:, 1:] += grad_y[:, :-1] @ lower.mT
            grad_upper = blocks.mT @ grad_y
            grad_lower = blocks[:, 1:].mT @ grad_y[:, :-1]
        return grad_blocks, grad_upper, grad_lower


def merged_temporal_spatial_conv(x: Tensor, temporal: nn.Conv2d, spatial: nn.Conv2d) -> Tensor:
    """Apply a temporal and then a spatial convolution as one convolution.

    A map is one output feature map, and a tap is one weight of a kernel along time. Both
    convolutions are linear and no other layer is between them, so their weights combine into one
    kernel:

        kernel[map, channel, tap] = sum over f of spatial[map, f, channel] * temporal[f, tap]

    Args:
        x: The trials, (batch, channel, time).
        temporal: A convolution with a bias, and with weights (filter, 1, 1, tap).
        spatial: A convolution with weights (map, filter, channel, 1).

    Returns:
        A tensor (batch, map, output time), with time - taps + 1 output samples.
    """
    spatial_weights = spatial.weight[..., 0]  # (map, filter, channel)
    kernels = spatial_weights.transpose(1, 2) @ temporal.weight.flatten(1)  # (map, channel, tap)
    # The temporal bias is a constant on every channel, so the spatial weights scale it too.
    assert temporal.bias is not None
    bias = (spatial_weights.sum(2) * temporal.bias).sum(1)
    if spatial.bias is not None:
        bias = bias + spatial.bias
    return convolve(x, kernels, bias)
