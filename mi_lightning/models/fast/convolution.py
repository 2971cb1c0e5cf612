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
_SIMD_WIDTH = 16  # A CPU's vector instructions work on this many numbers at once.


def convolve(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    padding: tuple[int, int] = (0, 0),
    dilation: int = 1,
    groups: int = 1,
) -> Tensor:
    """Pad `x` with zeros and convolve it along time, with the same result as `F.conv1d`.

    In the shapes below, a map is one feature map, and a tap is one weight of a kernel along time.

    Args:
        x: The signals, (batch, input map, time).
        weight: The kernels, (output map, input map / groups, tap).
        bias: A value to add to each output map.
        padding: The numbers of zeros to add before and after each signal.
        dilation: The distance between the kernel's taps, in samples.
        groups: The number of groups of maps that are convolved separately.

    Returns:
        A tensor (batch, output map, output time).
    """
    if use_cpu_fast_paths(x) and dilation == 1 and len(x) >= _MIN_BATCH:
        with without_autocast(x):
            y = _convolve_by_matrix_products(x, weight, padding, groups)
        if y is not None:
            return y if bias is None else y + bias[:, None]
    return F.conv1d(F.pad(x, padding), weight, bias, dilation=dilation, groups=groups)


def _convolve_by_matrix_products(
    x: Tensor, weight: Tensor, padding: tuple[int, int], groups: int
) -> Tensor | None:
    """Convolve `x` along time, without a bias, by matrix products, which are faster on a CPU.

    Return None if no matrix method is faster for these shapes. The caller then uses `F.conv1d`.
    """
    n_outputs, n_inputs, n_taps = weight.shape
    if groups > 1:
        is_depthwise = groups == n_outputs == x.shape[1]
        return _depthwise_conv(x, weight, padding) if is_depthwise else None
    if n_taps == 1:
        if any(padding):
            x = F.pad(x, padding)
        rows = x.transpose(0, 1).flatten(1)  # (input map, batch x time)
        return (weight[:, :, 0] @ rows).view(n_outputs, len(x), -1).transpose(0, 1)
    # torch's own convolution computes its output channels in groups of `_SIMD_WIDTH`, so a
    # partly filled group costs as much as a full one.
    direct_cost = 2 * n_taps * n_inputs * _round_up(n_outputs, _SIMD_WIDTH)
    if n_taps >= _MIN_TAPS_FOR_DFT and block_dft_cost(n_inputs, n_outputs, n_taps) < direct_cost:
        return block_dft_conv(x, weight, padding)
    return None


def _round_up(value: int, multiple: int) -> int:
    """Round `value` up to a multiple of `multiple`."""
    return value + (-value % multiple)


def _depthwise_conv(x: Tensor, weight: Tensor, padding: tuple[int, int]) -> Tensor:
    """Filter each map of `x` (batch, map, time) with its own kernel in `weight` (map, 1, tap).

    A map is what torch calls a channel, and a tap is one weight of a kernel. `padding` has the
    numbers of zeros to add before and after each signal.

    Filtering is a product with a band matrix. For the kernel (a, b) and three outputs:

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
    block_length = _round_up(n_taps, _SIMD_WIDTH)  # A CPU is fastest with such lengths.
    padded_length = time + sum(padding)
    zeros_to_fill_last_block = _round_up(padded_length, block_length) - padded_length
    signals = zero_pad(x.transpose(0, 1), padding[0], padding[1] + zeros_to_fill_last_block)
    band = _band_matrices(weight[:, 0], block_length)  # (map, 2 * block_length, block_length)
    for_same_block, for_next_block = band.chunk(2, dim=1)  # the upper and lower half of the rows
    # The blocks of all trials form one long sequence. So a trial's last outputs are wrong, because
    # they read samples of the next trial. They lie beyond `output_length`, and are dropped below.
    blocks = signals.reshape(n_maps, -1, block_length)  # (map, block, sample)
    # For each map, y[i] = blocks[i] @ for_same_block + blocks[i + 1] @ for_next_block.
    y = _BandedProduct.apply(blocks, for_same_block, for_next_block)
    output_length = padded_length - n_taps + 1
    return y.view(n_maps, batch, -1)[:, :, :output_length].transpose(0, 1)


def _band_matrices(kernels: Tensor, n_columns: int) -> Tensor:
    """Return a matrix for each kernel, whose column j is that kernel moved down by j rows.

    `kernels` has one kernel in each row, and no kernel is longer than `n_columns`. Each matrix has
    2 x n_columns rows, so that the kernel still fits in the last column. A row of the matrix is a
    reversed window of the padded kernel. For the kernel (a, b) and two columns:

        padded kernel    (0 a b 0 0)
        its windows      (0 a) (a b) (b 0) (0 0)
        the rows         (a 0) (b a) (0 b) (0 0)
    """
    padded = F.pad(kernels, (n_columns - 1, 2 * n_columns - kernels.shape[1]))
    windows = padded.unfold(1, size=n_columns, step=1)
    return windows.flip(2)


class _BandedProduct(torch.autograd.Function):
    """Computes a convolution along time by multiplying blocks of samples by a banded matrix.

    The matrix is given in two halves: one multiplies a block, and the other the next block.
    """

    @staticmethod
    def forward(ctx: Any, blocks: Tensor, for_same: Tensor, for_next: Tensor) -> Tensor:
        """Filter signals that are cut into blocks, and return the output in the same blocks.

        Near the end of a block, the kernel reaches into the next block. So output block i is
        `blocks[i] @ for_same + blocks[i + 1] @ for_next`.

        `blocks` is (signal, block, sample). The two matrices hold each signal's kernel weights, as
        (signal, input sample, output sample).
        """
        ctx.save_for_backward(blocks, for_same, for_next)
        y = blocks @ for_same
        y[:, :-1] += blocks[:, 1:] @ for_next
        return y

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the gradients of the blocks and of the two matrices that multiply them.

        `forward` computed `y[i] = blocks[i] @ for_same + blocks[i + 1] @ for_next` for each block.
        For each product Y = A @ B, the rule is grad_A = grad_Y @ B.T and grad_B = A.T @ grad_Y.
        """
        blocks, for_same, for_next = ctx.saved_tensors
        with without_autocast(blocks):
            grad_blocks = grad_y @ for_same.mT
            grad_blocks[:, 1:] += grad_y[:, :-1] @ for_next.mT
            grad_for_same = blocks.mT @ grad_y
            grad_for_next = blocks[:, 1:].mT @ grad_y[:, :-1]
        return grad_blocks, grad_for_same, grad_for_next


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
