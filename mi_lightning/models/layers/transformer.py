"""The Transformer encoder, on (batch, step, width)."""

import torch
from torch import Tensor, nn

from mi_lightning.errors import UserError
from mi_lightning.models.layers.attention import SelfAttention
from mi_lightning.models.layers.dropout import Dropout


class Residual(nn.Module):
    """A skip connection, with layer norm after the sum or before the layer."""

    def __init__(
        self,
        layer: nn.Module,
        width: int,
        dropout: float,
        norm_first: bool = False,
        eps: float = 1e-5,
    ) -> None:
        super().__init__()
        self.layer, self.norm_first = layer, norm_first
        self.norm, self.dropout = nn.LayerNorm(width, eps), Dropout(dropout)

    def forward(self, x: Tensor) -> Tensor:
        if self.norm_first:
            return x + self.dropout(self.layer(self.norm(x)))
        return self.norm(x + self.dropout(self.layer(x)))


class Positions(nn.Module):
    """Adds sines and cosines of each step's position."""

    table: Tensor

    def __init__(self, width: int, steps: int) -> None:
        super().__init__()
        angles = torch.arange(steps)[:, None] / 10_000 ** (torch.arange(0, width, 2) / width)
        table = torch.stack([angles.sin(), angles.cos()], 2).flatten(1)[:, :width]
        self.register_buffer("table", table.contiguous(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.table


def head_width(width: int, heads: int) -> int:
    if width % heads:
        raise UserError(f"model.heads ({heads}) must divide the attention's width ({width}).")
    return width // heads


def encoder(
    width: int,
    depth: int,
    heads: int,
    dropout: float,
    norm_first: bool = False,
    size: int | None = None,
) -> nn.Sequential:
    """`depth` layers of attention and feed-forward. Heads share the width unless given a `size`."""
    layers = nn.Sequential()
    for _ in range(depth):
        attention = SelfAttention(width, heads, size or head_width(width, heads), dropout)
        feed_forward = nn.Sequential(
            nn.Linear(width, 4 * width), nn.GELU(), Dropout(dropout), nn.Linear(4 * width, width)
        )
        layers.extend(Residual(f, width, dropout, norm_first) for f in (attention, feed_forward))
    return layers
