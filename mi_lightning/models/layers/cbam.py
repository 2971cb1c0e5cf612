"""Gates on (batch, map, step): squeeze-and-excitation, CBAM, and CIACNet's improved CBAM."""

from typing import Literal

import torch
from torch import Tensor, nn

from mi_lightning.models.layers.attention import Attention

Pool = Literal["mean", "max", "stochastic"]


def stochastic_pool(x: Tensor, dim: int, training: bool) -> Tensor:
    """Draw one value with odds in proportion to its magnitude; in eval mode, the expectation."""
    odds = x.abs().float() + 1e-12
    if not training:
        return ((odds * x).sum(dim) / odds.sum(dim)).to(x.dtype)
    bounds = odds.detach().cumsum(dim)
    total = bounds.narrow(dim, -1, 1)
    drawn = (bounds < torch.rand_like(total) * total).sum(dim, keepdim=True)
    return x.gather(dim, drawn).squeeze(dim)


def _summarise(x: Tensor, dim: int, pools: list[Pool], training: bool) -> Tensor:
    """(batch, pool, the other axis)."""
    ways = {
        "mean": lambda: x.mean(dim),
        "max": lambda: x.amax(dim),
        "stochastic": lambda: stochastic_pool(x, dim, training),
    }
    return torch.stack([ways[pool]() for pool in pools], 1)


class MapGate(Attention):
    """Scales each map by what a small perceptron makes of all maps' summaries over time."""

    def __init__(self, width: int, reduction: int, pools: list[Pool]) -> None:
        super().__init__()
        self.pools = pools
        hidden = width // reduction
        self.perceptron = nn.Sequential(
            nn.Linear(width, hidden), nn.ReLU(), nn.Linear(hidden, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        gate = self.perceptron(_summarise(x, 2, self.pools, self.training)).sum(1).sigmoid()
        self.record("feature", gate)
        return x * gate[:, :, None]


class CBAM(Attention):
    """Gates the maps, and then the steps by a convolution of their summaries over the maps."""

    def __init__(self, width: int, reduction: int, pools: list[Pool]) -> None:
        super().__init__()
        self.pools = pools
        self.map_gate = MapGate(width, reduction, pools)
        self.conv = nn.Conv1d(len(pools), 1, 7, padding=3, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        x = self.map_gate(x)
        gate = self.conv(_summarise(x, 1, self.pools, self.training)).sigmoid()
        self.record("time", gate)
        return x * gate
