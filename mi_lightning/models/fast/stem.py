"""A `Stem`, evaluated spatial-first.

Given its statistics, batch norm is affine for each filter, so the three layers commute. Mixing the
channels first leaves few signals to filter, and no (batch, filter, channel, time) tensor. One FFT
of the input serves both the statistics and the filtering.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from mi_lightning.models.batch_norm import affine, is_synced, pool_ranks, uses_batch
from mi_lightning.models.fast.moments import filtered_moments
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
    x, filters = x.to(wide), stem.temporal.weight.flatten(1).to(wide)
    (batch, _, time), k = x.shape, filters.shape[1]
    n = _fft_length(time + k)
    spectrum = torch.fft.rfft(x, n)
    statistics: tuple[Tensor, Tensor, Tensor | int] | None = None
    if uses_batch(stem.norm):
        moments = filtered_moments(x, spectrum, filters, stem.padding)
        statistics = pool_ranks(*moments) if is_synced(stem.norm) else moments
    kernels, bias = _fold(stem, statistics)
    mix = stem.spatial.weight.flatten(1).to(wide).expand(batch, -1, -1)
    mixed = torch.bmm(mix, torch.view_as_real(spectrum).flatten(2)).unflatten(2, (-1, 2))
    response = torch.fft.rfft(kernels.flip(1).to(wide), n, norm="forward")
    y = torch.fft.irfft(torch.view_as_complex(mixed) * response, n, norm="forward")
    y = y[:, :, k - 1 - stem.padding[0] : time + stem.padding[1]] + bias[:, None]
    return y.to(stem.temporal.weight.dtype)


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
