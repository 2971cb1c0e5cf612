"""This module computes a convolution with a long kernel as three matrix products.

A direct convolution with k taps costs k multiplications for each time step and each pair of an
input map and an output map. After a discrete Fourier transform (DFT), it costs only one complex
multiplication for each frequency and pair. The method here is known as overlap-save:

1. Cut each signal into blocks of n samples, where n is about 2k. Neighbours overlap by k - 1.
2. Take the DFT of each block. The blocks are short, so this is a product with an (n, n) matrix.
3. At each frequency, multiply the spectra of the input maps by an (output map, input map) matrix.
   That matrix holds the responses of the kernels at this frequency.
4. Take the inverse DFT, which is the third product. The DFT treats a block as a circle, so for the
   last k - 1 outputs the kernel wraps around to the block's start. Keep only the first
   hop = n - k + 1 outputs. The next block starts `hop` samples later, and supplies the rest.

Complex numbers are stored as a real and an imaginary part, so that all the products are real.
"""

import math
from functools import cache
from typing import Any

import torch
from torch import Tensor

from mi_lightning.models.fast.padding import zero_pad


def block_dft_cost(n_inputs: int, n_outputs: int, n_taps: int) -> float:
    """Estimate how many arithmetic operations `block_dft_conv` needs for each time step.

    A map is one feature's signal over time, which torch calls a channel.

    Args:
        n_inputs: The number of input maps.
        n_outputs: The number of output maps.
        n_taps: The length of the kernel.
    """
    n = _block_length(n_taps)
    transforms = 2 * n * n * (n_inputs + n_outputs)
    mixing = 4 * n * n_inputs * n_outputs
    hop = n - n_taps + 1
    return (transforms + mixing) / hop


def block_dft_conv(x: Tensor, weight: Tensor, sides: tuple[int, int]) -> Tensor:
    """Return the same result as `F.conv1d(F.pad(x, sides), weight)`.

    A map is one feature's signal over time, which torch calls a channel. A tap is one weight of a
    kernel, and a step is one point in time of the output.

    Args:
        x: The signals, (batch, input map, time).
        weight: The kernels, (output map, input map, tap).
        sides: The numbers of zeros to add before and after each signal.

    Returns:
        A tensor (batch, output map, step), with time + sum(sides) - taps + 1 steps.
    """
    batch, n_inputs, time = x.shape
    n_outputs, _, n_taps = weight.shape
    steps = time + sum(sides) - n_taps + 1
    n = _block_length(n_taps)
    n_bins = n // 2
    hop = n - n_taps + 1
    block_dft, kernel_dft, inverse_dft = _dft_matrices(n, n_taps, x.dtype)

    zeros_to_fill_last_block = -steps % hop
    signals = zero_pad(x.transpose(0, 1), sides[0], sides[1] + zeros_to_fill_last_block)
    blocks = _OverlappingBlocks.apply(signals, n, hop)  # (input map, batch, block, n)
    # The spectra are (bin, 2 x input map, batch x block), with real parts before imaginary ones.
    spectra = (block_dft @ blocks.view(-1, n).T).view(n_bins, 2 * n_inputs, -1)

    # Multiplying by a + bi is multiplying (real part, imaginary part) by [[a, -b], [b, a]].
    responses = (kernel_dft @ weight.flatten(0, 1).T).view(n_bins, 2, 2, n_outputs, n_inputs)
    responses = responses.transpose(2, 3).reshape(n_bins, 2 * n_outputs, 2 * n_inputs)
    output_spectra = responses @ spectra  # (bin, 2 x output map, batch x block)

    y = (output_spectra.view(n, -1).T @ inverse_dft).view(n_outputs, batch, -1)
    return y[:, :, :steps].transpose(0, 1)


def _block_length(n_taps: int) -> int:
    """Return a DFT block's length: twice the kernel's length, rounded up to a multiple of 16."""
    return (2 * n_taps + 15) // 16 * 16


class _OverlappingBlocks(torch.autograd.Function):
    """Cuts signals into overlapping blocks, like `Tensor.unfold` but with a faster backward pass.

    The overlap must be shorter than `hop`, so that no sample belongs to more than two blocks.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, n: int, hop: int) -> Tensor:
        """Cut signals (feature map, batch, time) into blocks of `n` samples that overlap.

        A block starts every `hop` samples. The result is (feature map, batch, block, n).
        """
        ctx.hop = hop
        return x.unfold(2, n, hop).contiguous()

    @staticmethod
    def backward(ctx: Any, grad_blocks: Tensor) -> tuple[Tensor, None, None]:
        """Return each sample's gradient, summed over the blocks that contain the sample.

        The blocks have `n` samples each, and a new block starts every `hop` samples.
        """
        hop = ctx.hop
        _, _, n_blocks, n = grad_blocks.shape
        overlap = n - hop
        # The first `hop` samples of the blocks cover the signal once, except for its very end.
        grad_x = zero_pad(grad_blocks[..., :hop], 0, 1, dim=2)  # (map, batch, block + 1, hop)
        # The other samples of each block are also the first ones of the next block.
        grad_x[:, :, 1:, :overlap] += grad_blocks[..., hop:]
        return grad_x.flatten(2)[:, :, : n_blocks * hop + overlap], None, None


@cache
@torch.inference_mode(False)  # The cached matrices must also serve calls that need gradients.
def _dft_matrices(n: int, n_taps: int, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Return the DFT matrices for a block of `n` samples and a kernel, and the inverse DFT matrix.

    The frequencies are 0.5, 1.5, 2.5... cycles per block, in place of the usual 0, 1, 2... Then a
    real block has exactly n / 2 complex bins, and no special case at 0 Hz or at half the sampling
    rate. This shift changes only the outputs for which the kernel passes the end of the block, and
    `block_dft_conv` discards those outputs.

    Returns:
        Three matrices. The block's DFT (n, n) has two rows for each bin: the real and the imaginary
        part. The kernel's DFT (2n, n_taps) has four rows for each bin: a, -b, b and a, where a + bi
        is the kernel's response. The inverse DFT (n, n - n_taps + 1) computes only the outputs that
        are kept.
    """
    frequencies = torch.arange(n // 2, dtype=torch.float64) + 0.5
    angles = 2 * math.pi / n * frequencies[:, None] * torch.arange(n)  # (bin, sample)
    cos, sin = angles.cos(), angles.sin()
    block_dft = torch.stack([cos, -sin], 1).view(n, n)
    # torch's convolution does not reverse the kernel, so the response is the conjugate of its DFT.
    kernel_dft = torch.stack([cos, -sin, sin, cos], 1)[:, :, :n_taps].reshape(2 * n, n_taps)
    # The rows of the DFT are orthogonal and have squared length n / 2, so it also inverts itself.
    inverse_dft = block_dft[:, : n - n_taps + 1] * (2 / n)
    return block_dft.to(dtype), kernel_dft.to(dtype), inverse_dft.to(dtype)
