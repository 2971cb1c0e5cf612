"""Temporal convolution, batch norm and depthwise spatial convolution, evaluated spatial-first."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.models.layers.literal import full_precision, is_literal, plain_ops
from mi_lightning.models.layers.moments import filtered_moments
from mi_lightning.models.layers.norm import affine, is_synced, pool_ranks, uses_batch


class Stem(nn.Module):
    """(batch, channel, time) to (batch, filters * multiplier, time).

    Given its statistics, batch norm is affine for each filter, so the three layers commute. Mixing
    the channels first leaves few signals to filter, and no (batch, filter, channel, time) tensor.
    One FFT of the input serves both the statistics and the filtering.
    """

    def __init__(
        self, n_chans: int, filters: int, multiplier: int, kernel: int, padding: tuple[int, int]
    ) -> None:
        super().__init__()
        self.multiplier, self.padding = multiplier, padding
        self.temporal = nn.Conv2d(1, filters, (1, kernel), bias=False)
        self.norm = nn.BatchNorm2d(filters)
        self.spatial = nn.Conv2d(
            filters, filters * multiplier, (n_chans, 1), groups=filters, bias=False
        )

    def forward(self, x: Tensor) -> Tensor:
        if is_literal() or (plain_ops() and uses_batch(self.norm)):
            return self.spatial(self.norm(self.temporal(F.pad(x, self.padding)[:, None])))[:, :, 0]
        if plain_ops():
            kernels, bias = self._fold(None)
            mixed = F.pad(self.spatial.weight.flatten(1) @ x, self.padding)
            return F.conv1d(mixed, kernels[:, None], bias, groups=len(kernels))
        with full_precision(x):
            return self._by_fft(x)

    def _by_fft(self, x: Tensor) -> Tensor:
        wide = torch.promote_types(self.temporal.weight.dtype, torch.float32)  # FFTs need 32 bits
        x, filters = x.to(wide), self.temporal.weight.flatten(1).to(wide)
        (batch, _, time), k = x.shape, filters.shape[1]
        n = _fft_length(time + k)
        spectrum = torch.fft.rfft(x, n)
        statistics: tuple[Tensor, Tensor, Tensor | int] | None = None
        if uses_batch(self.norm):
            moments = filtered_moments(x, spectrum, filters, self.padding)
            statistics = pool_ranks(*moments) if is_synced(self.norm) else moments
        kernels, bias = self._fold(statistics)
        mix = self.spatial.weight.flatten(1).to(wide).expand(batch, -1, -1)
        mixed = torch.bmm(mix, torch.view_as_real(spectrum).flatten(2)).unflatten(2, (-1, 2))
        response = torch.fft.rfft(kernels.flip(1).to(wide), n, norm="forward")
        y = torch.fft.irfft(torch.view_as_complex(mixed) * response, n, norm="forward")
        y = y[:, :, k - 1 - self.padding[0] : time + self.padding[1]] + bias[:, None]
        return y.to(self.temporal.weight.dtype)

    def _fold(
        self, statistics: tuple[Tensor, Tensor, Tensor | int] | None
    ) -> tuple[Tensor, Tensor]:
        """Each map's temporal kernel and bias, with the batch norm folded in."""
        gain, offset = affine(self.norm, statistics)
        kernels = gain[:, None] * self.temporal.weight.flatten(1)
        return self._each_map(kernels), self._each_map(offset) * self.spatial.weight.sum((1, 2, 3))

    def _each_map(self, per_filter: Tensor) -> Tensor:
        return torch.stack([per_filter] * self.multiplier, 1).flatten(0, 1)


def _fft_length(least: int) -> int:
    """FFTs are several times faster at a power of two times a small odd number."""
    return min(odd << max(1, ((least - 1) // odd).bit_length()) for odd in (1, 3, 5, 7, 9))
