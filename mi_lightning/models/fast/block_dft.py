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

    Args:
        n_inputs: The number of the convolution's input channels.
        n_outputs: The number of its output channels.
        n_taps: The length of the kernel.
    """
    n = _block_length(n_taps)
    # The DFT of one channel's block is an (n, n) matrix product: n * n multiplications and as many
    # additions. So is the inverse DFT, at most.
    cost_of_transforms = 2 * n * n * (n_inputs + n_outputs)
    # Each pair of channels needs a complex multiply-add (8 operations) at n / 2 frequencies.
    cost_of_applying_kernels = 4 * n * n_inputs * n_outputs
    time_steps_per_block = n - n_taps + 1
    return (cost_of_transforms + cost_of_applying_kernels) / time_steps_per_block


def block_dft_conv(x: Tensor, weight: Tensor, padding: tuple[int, int]) -> Tensor:
    """Return the same result as `F.conv1d(F.pad(x, padding), weight)`.

    This is the overlap-save method. The signals are cut into overlapping blocks. The DFT of each
    block is multiplied by the kernels' frequency responses, and is then transformed back.

    A map is what torch calls a channel, and a tap is one weight of a kernel.

    Args:
        x: The signals, (batch, input map, time).
        weight: The kernels, (output map, input map, tap).
        padding: The numbers of zeros to add before and after each signal.

    Returns:
        A tensor (batch, output map, output time).
    """
    batch, n_inputs, time = x.shape
    n_outputs, _, n_taps = weight.shape
    output_length = time + sum(padding) - n_taps + 1
    block_length = _block_length(n_taps)
    hop = block_length - n_taps + 1  # Each block gives this many output samples.
    block_dft, kernel_dft, inverse_dft = _dft_matrices(block_length, n_taps, x.dtype)

    # 1. Cut the signals into blocks (input map, batch, block, sample). Zeros fill the last block.
    n_blocks = math.ceil(output_length / hop)
    n_extra_zeros = n_blocks * hop - output_length
    signals = zero_pad(x.transpose(0, 1), padding[0], padding[1] + n_extra_zeros)
    blocks = _OverlappingBlocks.apply(signals, block_length, hop)

    # 2. Take the DFT. Its frequencies lie halfway between the usual ones, so there are exactly
    # `block_length / 2` bins. Each bin gets a matrix with a column for each block of the batch. Its
    # rows are the real parts of all input maps, and then their imaginary parts.
    n_bins = block_length // 2
    spectra = (block_dft @ blocks.view(-1, block_length).T).view(n_bins, 2 * n_inputs, -1)

    # 3. Apply the kernels in each bin. The rows are now those of the output maps.
    output_spectra = _kernel_responses(weight, kernel_dft, n_bins) @ spectra

    # 4. Transform back, and put each signal's blocks end to end.
    y = (output_spectra.view(block_length, -1).T @ inverse_dft).view(n_outputs, batch, -1)
    return y[:, :, :output_length].transpose(0, 1)


def _kernel_responses(weight: Tensor, kernel_dft: Tensor, n_bins: int) -> Tensor:
    """Return a real matrix for each frequency bin, which turns input spectra into output spectra.

    In one bin, the kernels' responses form a complex (output channel, input channel) matrix A + Bi.
    The result holds that matrix in this real form:

        | real part of the outputs      |   | A  -B |   | real part of the inputs      |
        | imaginary part of the outputs | = | B   A | @ | imaginary part of the inputs |

    Args:
        weight: The kernels, (output channel, input channel, time).
        kernel_dft: Multiplying a kernel by this matrix gives four numbers for each bin: the
            kernel's entries in A, -B, B and A.
        n_bins: The number of frequency bins.
    """
    n_outputs, n_inputs, _ = weight.shape
    entries = kernel_dft @ weight.flatten(0, 1).T  # It has a column for each kernel.
    # For each bin, `grid[bin]` is [[A, -B], [B, A]], as a 2 by 2 grid of separate matrices.
    grid = entries.view(n_bins, 2, 2, n_outputs, n_inputs)
    # Join the four matrices into one.
    return grid.transpose(2, 3).reshape(n_bins, 2 * n_outputs, 2 * n_inputs)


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

        `grad_blocks` is (feature map, batch, block, sample). A new block starts every `hop`
        samples. So a block has a head of `hop` samples, and a tail that overlaps the next head.
        """
        hop = ctx.hop
        _, _, n_blocks, block_length = grad_blocks.shape
        overlap = block_length - hop
        heads, tails = grad_blocks[..., :hop], grad_blocks[..., hop:]
        # The heads, end to end, cover the signal. One more, of zeros, makes room for the last tail.
        grad_x = zero_pad(heads, before=0, after=1, dim=2)
        grad_x[:, :, 1:, :overlap] += tails  # Each tail is added to the start of the next head.
        signal_length = n_blocks * hop + overlap
        return grad_x.flatten(2)[:, :, :signal_length], None, None


@cache
@torch.inference_mode(False)  # The cached matrices must also serve calls that need gradients.
def _dft_matrices(n: int, n_taps: int, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Return the three real matrices that convolve a block of `n` samples by using the DFT.

    This DFT uses waves with 0.5, 1.5, 2.5... cycles in `n` samples. So it has no DC or Nyquist bin,
    and each of its n / 2 frequency bins has both a real and an imaginary part.

    Returns:
        The DFT of a block (n, n), the DFT of a kernel (2n, n_taps), and the inverse DFT
        (n, n - n_taps + 1). The inverse gives only the outputs for which the whole kernel lies
        inside the block.
    """
    cos, sin = _basis_waves(n)  # Each is (frequency bin, sample).

    # Each bin has two rows, which give the real and the imaginary part of a block's spectrum.
    block_dft = _interleave_rows(cos, -sin)

    # In one bin, filtering multiplies the block's spectrum by a complex number a + bi, where
    # a = cos @ kernel and b = sin @ kernel. (The sine has no minus sign, because torch's
    # convolution does not reverse the kernel.) In real numbers, that multiplication is:
    #
    #     | new real part      |   | a  -b |   | real part      |
    #     | new imaginary part | = | b   a | @ | imaginary part |
    #
    # So each bin has four rows, one for each entry of this 2 by 2 matrix.
    cos, sin = cos[:, :n_taps], sin[:, :n_taps]
    kernel_dft = _interleave_rows(cos, -sin, sin, cos)

    # The waves are orthogonal, and the squares of each sum to n / 2. So the inverse needs no new
    # matrix: `spectrum @ block_dft * (2 / n)` gives the block back.
    n_valid_outputs = n - n_taps + 1
    inverse_dft = block_dft[:, :n_valid_outputs] * (2 / n)
    return block_dft.to(dtype), kernel_dft.to(dtype), inverse_dft.to(dtype)


def _basis_waves(n: int) -> tuple[Tensor, Tensor]:
    """Return the cosines and the sines (frequency bin, sample) of a DFT of `n` samples.

    The waves have 0.5, 1.5, 2.5... cycles in those `n` samples, in place of the usual 0, 1, 2...
    The usual first and last bin have no imaginary part, and would need special code. Here all n / 2
    bins are alike. A convolution by this DFT gives the same outputs as one by the usual DFT, except
    where the kernel reaches beyond the `n` samples.
    """
    n_cycles = torch.arange(n // 2, dtype=torch.float64) + 0.5
    angles = 2 * math.pi / n * n_cycles[:, None] * torch.arange(n)
    return angles.cos(), angles.sin()


def _interleave_rows(*matrices: Tensor) -> Tensor:
    """Merge matrices row by row. For A and B, the result's rows are A[0], B[0], A[1], B[1]..."""
    return torch.stack(matrices, 1).flatten(0, 1)
