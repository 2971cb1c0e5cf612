"""A `Stem`, evaluated spatial-first.

Given its statistics, batch norm is affine for each filter, so the three layers commute. Mixing the
channels first leaves few signals to filter, and no (batch, filter, channel, time) tensor. One FFT
of the input serves both the statistics and the filtering. The result lies in memory map by map,
which is how the other fast layers want it.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from mi_lightning.models.batch_norm import affine, is_synced, pool_ranks, uses_batch
from mi_lightning.models.fast.moments import filtered_moments
from mi_lightning.models.fast.padding import padded
from mi_lightning.models.fast.switch import full_precision, plain_ops


def spatial_first(stem: Any, x: Tensor) -> Tensor:
    if plain_ops():
        kernels, bias = _fold(stem, None)
        mixed = F.pad(stem.spatial.weight.flatten(1) @ x, stem.padding)
        return F.conv1d(mixed, kernels[:, None], bias, groups=len(kernels))
    with full_precision(x):
        return _by_fft(stem, x)


def _by_fft(stem: Any, x: Tensor) -> Tensor:
    wide = torch.promote_types(stem.temporal.weight.dtype, torch.float32)  # FFTs need 32 bits
    x, filters = x.to(wide).transpose(0, 1), stem.temporal.weight.flatten(1).to(wide)
    (_, batch, time), k = x.shape, filters.shape[1]
    n = _fft_length(time + k)
    x = padded(x, 0, n - time)
    spectrum = torch.fft.rfft(x)
    statistics: tuple[Tensor, Tensor, Tensor | int] | None = None
    if uses_batch(stem.norm):
        moments = filtered_moments(x[..., :time], spectrum, filters, stem.padding)
        statistics = pool_ranks(*moments) if is_synced(stem.norm) else moments
    kernels, bias = _fold(stem, statistics)
    mix = stem.spatial.weight.flatten(1).to(wide)
    mixed = _Mix.apply(mix, torch.view_as_real(spectrum).flatten(1)).view(len(mix), batch, -1, 2)
    # Turning the kernel by the padding makes the output start at the first sample.
    turned = F.pad(kernels.to(wide), (0, n - k)).roll(-stem.padding[0], 1)
    response = torch.fft.ihfft(turned)[:, None]
    steps = time + sum(stem.padding) - k + 1
    y = _Filter.apply(torch.view_as_complex(mixed), response, bias.to(wide), steps)
    return y.transpose(0, 1).to(stem.temporal.weight.dtype)


class _Mix(torch.autograd.Function):
    """`mix @ rows`. The gradient of `mix` is twice as quick to find transposed."""

    @staticmethod
    def forward(ctx: Any, mix: Tensor, rows: Tensor) -> Tensor:
        ctx.save_for_backward(mix, rows)
        return mix @ rows

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        mix, rows = ctx.saved_tensors
        with full_precision(rows):
            to_mix = (rows @ gradient.T).T.contiguous()  # DDP wants the weight's own strides
            return to_mix, mix.T @ gradient if ctx.needs_input_grad[1] else None


class _Filter(torch.autograd.Function):
    """From spectra (map, batch, frequency) to signals, with half the passes of autograd's own."""

    @staticmethod
    def forward(ctx: Any, spectra: Tensor, response: Tensor, bias: Tensor, steps: int) -> Tensor:
        ctx.save_for_backward(spectra, response)
        y = torch.fft.irfft(spectra * response, norm="forward")
        return y[..., :steps] + bias[:, None, None]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        spectra, response = ctx.saved_tensors
        n_bins = spectra.shape[2]
        back = torch.fft.rfft(padded(gradient, 0, 2 * n_bins - 2 - gradient.shape[2]))
        counts = F.pad(gradient.new_full((n_bins - 2,), 2), (1, 1), value=1)  # with their mirrors
        to_response = spectra.conj_physical().mul_(back).sum(1, keepdim=True) * counts
        to_bias, weights = back[..., 0].real.sum(1), response.conj() * counts
        to_spectra = back * weights if torch.is_grad_enabled() else back.mul_(weights)
        return to_spectra, to_response, to_bias, None


def _fold(
    stem: Any, statistics: tuple[Tensor, Tensor, Tensor | int] | None
) -> tuple[Tensor, Tensor]:
    """Each map's temporal kernel and bias, with the batch norm folded in."""
    gain, offset = affine(stem.norm, statistics)
    kernels = gain[:, None] * stem.temporal.weight.flatten(1)
    return _each_map(stem, kernels), _each_map(stem, offset) * stem.spatial.weight.sum((1, 2, 3))


def _each_map(stem: Any, per_filter: Tensor) -> Tensor:
    return torch.stack([per_filter] * stem.multiplier, 1).flatten(0, 1)


def _fft_length(least: int) -> int:
    """FFTs are several times faster at a power of two times a small odd number."""
    return min(odd << max(1, ((least - 1) // odd).bit_length()) for odd in (1, 3, 5, 7, 9))
