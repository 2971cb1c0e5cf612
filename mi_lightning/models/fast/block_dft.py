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
    n_bins = block_length // 2  # The frequencies are 0.5, 1.5, ..., so there is no bin for 0 Hz.
    block_dft, kernel_dft, inverse_dft = _dft_matrices(block_length, n_taps, x.dtype)

    zeros_to_fill_last_block = -output_length % hop
    signals = zero_pad(x.transpose(0, 1), padding[0], padding[1] + zeros_to_fill_last_block)
    # The blocks are (input map, batch, block, sample).
    blocks = _OverlappingBlocks.apply(signals, block_length, hop)
    # The spectra are (bin, 2 x input map, batch x block), with real parts before imaginary ones.
    spectra = (block_dft @ blocks.view(-1, block_length).T).view(n_bins, 2 * n_inputs, -1)

    # Each response a + bi is stored as the real 2 x 2 matrix [[a, -b], [b, a]], which has the same
    # effect on (real part, imaginary part) as the complex multiplication.
    responses = (kernel_dft @ weight.flatten(0, 1).T).view(n_bins, 2, 2, n_outputs, n_inputs)
    responses = responses.transpose(2, 3).reshape(n_bins, 2 * n_outputs, 2 * n_inputs)
    output_spectra = responses @ spectra  # (bin, 2 x output map, batch x block)

    y = (output_spectra.view(block_length, -1).T @ inverse_dft).view(n_outputs, batch, -1)
    return y[:, :, :output_length].transpose(0, 1)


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

    The frequencies are 0.5, 1.5, 2.5... cycles per block, in place of the usual 0, 1, 2... Then all
    n / 2 bins are complex, with no special case at 0 Hz or at half the sampling rate. The only
    effect is that samples change sign where the kernel wraps around the end of the block. Those
    outputs are never used.

    Returns:
        The DFT of a block (n, n), the DFT of a kernel (2n, n_taps), and the inverse DFT
        (n, n - n_taps + 1), which computes only the outputs that do not wrap around.
    """
    frequencies = torch.arange(n // 2, dtype=torch.float64) + 0.5
    angles = 2 * math.pi / n * frequencies[:, None] * torch.arange(n)  # (bin, sample)
    cos, sin = angles.cos(), angles.sin()

    # Each bin has two rows, which give the real and the imaginary part of the spectrum.
    block_dft = torch.stack([cos, -sin], 1).view(n, n)

    # A kernel's response is a + bi, with a = cos @ kernel and b = sin @ kernel. (This is the
    # conjugate of its DFT, because torch's convolution does not reverse the kernel.) Multiplying by
    # a + bi is the same as applying the matrix [[a, -b], [b, a]]. Each bin has a row for each of
    # those four entries.
    kernel_dft = torch.stack([cos, -sin, sin, cos], 1)[:, :, :n_taps].reshape(2 * n, n_taps)

    # block_dft.T @ block_dft is n / 2 times the identity. So `spectrum @ block_dft * (2 / n)` gives
    # the block back.
    n_valid_outputs = n - n_taps + 1
    inverse_dft = block_dft[:, :n_valid_outputs] * (2 / n)
    return block_dft.to(dtype), kernel_dft.to(dtype), inverse_dft.to(dtype)
