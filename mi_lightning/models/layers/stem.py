"""Temporal convolution, batch norm and depthwise spatial convolution, evaluated spatial-first."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.models.layers.literal import is_literal, plain_ops
from mi_lightning.models.layers.moments import filtered_moments
from mi_lightning.models.layers.norm import affine, is_synced, pool_ranks, uses_batch


class Stem(nn.Module):
    """(batch, channel, time) to (batch, filters * multiplier, time).

    Given its statistics, batch norm is affine for each filter, so the three layers commute. Mixing
    the channels first leaves few signals to filter, and no (batch, filter, channel, time) tensor.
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
        if is_literal():
            return self.spatial(self.norm(self.temporal(F.pad(x, self.padding)[:, None])))[:, :, 0]
        filters, mix = self.temporal.weight.flatten(1), self.spatial.weight.flatten(1)
        with torch.autocast(x.device.type, enabled=False):  # the variance needs every digit
            x = x.to(filters.dtype)
            gain, offset = affine(self.norm, self._statistics(x, filters))
            kernels = self._each_map(gain[:, None] * filters)
            bias = self._each_map(offset) * mix.sum(1)
            if plain_ops():
                mixed = F.pad(mix @ x, self.padding)
                return F.conv1d(mixed, kernels[:, None], bias, groups=len(kernels))
            k, t = kernels.shape[1], x.shape[2]
            n, start = (t + k + 63) // 64 * 64, k - 1 - self.padding[0]
            y = torch.fft.irfft(torch.fft.rfft(mix @ x, n) * torch.fft.rfft(kernels.flip(1), n), n)
            return y[..., start : t + self.padding[1]] + bias[:, None]

    def _statistics(self, x: Tensor, filters: Tensor) -> tuple[Tensor, Tensor, Tensor | int] | None:
        if not uses_batch(self.norm):
            return None
        moments = filtered_moments(x, filters, self.padding)
        return pool_ranks(*moments) if is_synced(self.norm) else moments

    def _each_map(self, per_filter: Tensor) -> Tensor:
        return torch.stack([per_filter] * self.multiplier, 1).flatten(0, 1)
