"""A dense convolution as three matrix products, by overlap-save on short blocks."""

import math
from functools import cache
from typing import Any

import torch
from torch import Tensor

from mi_lightning.models.fast.padding import padded


def block_dft_cost(inputs: int, outputs: int, k: int) -> float:
    """Arithmetic operations for each time step."""
    n = _block_length(k)
    return (2 * n * n * (inputs + outputs) + 4 * n * inputs * outputs) / (n - k + 1)


def block_dft_conv(x: Tensor, weight: Tensor, sides: tuple[int, int]) -> Tensor:
    """`conv1d` of padded `x`. At each frequency, it is one product of maps by maps."""
    (batch, inputs, time), (outputs, _, k) = x.shape, weight.shape
    n, steps = _block_length(k), time + sum(sides) - k + 1
    hop = n - k + 1
    forward, taps, inverse = _transforms(n, k, x.dtype)
    blocks = _Blocks.apply(padded(x.transpose(0, 1), sides[0], sides[1] + -steps % hop), n, hop)
    spectra = (forward @ blocks.view(-1, n).T).view(n // 2, 2 * inputs, -1)
    # Multiplying by a complex number is multiplying its two parts by a 2 x 2 matrix.
    responses = (taps @ weight.flatten(0, 1).T).view(n // 2, 2, 2, outputs, inputs)
    mixed = responses.transpose(2, 3).reshape(n // 2, 2 * outputs, 2 * inputs) @ spectra
    y = (mixed.view(n, -1).T @ inverse).view(outputs, batch, -1)
    return y[:, :, :steps].transpose(0, 1)


def _block_length(k: int) -> int:
    return (2 * k + 15) // 16 * 16


class _Blocks(torch.autograd.Function):
    """`unfold`, whose own backward pass is slow. Blocks overlap by less than `hop`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, n: int, hop: int) -> Tensor:
        ctx.hop = hop
        return x.unfold(2, n, hop).contiguous()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        hop, overlap = ctx.hop, gradient.shape[3] - ctx.hop
        total = padded(gradient[..., :hop], 0, 1, dim=2)
        total[:, :, 1:, :overlap] += gradient[..., hop:]
        return total.flatten(2)[:, :, : gradient.shape[2] * hop + overlap], None, None


@cache
@torch.inference_mode(False)  # kept for later calls, which may need gradients
def _transforms(n: int, k: int, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """The DFT of a block, of a kernel, and back, at frequencies half a bin up.

    The shift gives n / 2 complex bins, none of them a special case, and changes only the outputs
    that wrap around, which are discarded.
    """
    bins, samples = torch.arange(n // 2, dtype=torch.float64) + 0.5, torch.arange(n)
    angles = 2 * math.pi / n * bins[:, None] * samples
    cos, sin = angles.cos(), angles.sin()
    forward = torch.stack([cos, -sin], 1).view(n, n)
    taps = torch.stack([cos, -sin, sin, cos], 1)[:, :, :k].reshape(2 * n, k)
    return forward.to(dtype), taps.to(dtype), (forward[:, : n - k + 1] * (2 / n)).to(dtype)
