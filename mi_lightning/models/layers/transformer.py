"""This module provides the Transformer encoder and the layers that it is made of.

Input and output have the same shape, (batch, step, width): `step` is the time step, and `width` is
the number of features at each time step.
"""

import torch
from torch import Tensor, nn

from mi_lightning.errors import UserError
from mi_lightning.models.layers.attention import SelfAttention
from mi_lightning.models.layers.dropout import Dropout


class Residual(nn.Module):
    """Wraps a layer in a skip connection, with dropout and layer norm.

    Args:
        layer: A module that keeps the shape (batch, time step, width).
        width: The number of features at each step.
        dropout: The dropout rate of the layer's output.
        norm_first: Whether the layer norm comes before the layer. Otherwise it follows the sum.
        eps: The small number that the layer norm adds to the variance.
    """

    def __init__(
        self,
        layer: nn.Module,
        width: int,
        dropout: float,
        norm_first: bool = False,
        eps: float = 1e-5,
    ) -> None:
        super().__init__()
        self.layer = layer
        self.norm_first = norm_first
        self.norm = nn.LayerNorm(width, eps)
        self.dropout = Dropout(dropout)

    def forward(self, x: Tensor) -> Tensor:
        """Add the layer's output to its input `x`, of shape (batch, time step, feature)."""
        if self.norm_first:
            return x + self.dropout(self.layer(self.norm(x)))
        return self.norm(x + self.dropout(self.layer(x)))


class PositionalEncoding(nn.Module):
    """Adds sines and cosines of each time step's position, so that attention knows the order.

    Args:
        width: The number of features at each step. Each pair of them has its own wavelength.
        steps: The length of the sequence.
    """

    table: Tensor  # (step, width)

    def __init__(self, width: int, steps: int) -> None:
        """Compute `width` sines and cosines for each of `steps` positions in time."""
        super().__init__()
        angles = torch.arange(steps)[:, None] / 10_000 ** (torch.arange(0, width, 2) / width)
        table = torch.stack([angles.sin(), angles.cos()], 2).flatten(1)[:, :width]
        self.register_buffer("table", table.contiguous(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        """Add the encoding of each time step's position to `x` (batch, time step, feature)."""
        return x + self.table


def width_per_head(width: int, heads: int) -> int:
    """Return the size of each attention head when the heads share `width` features equally.

    Raises:
        UserError: If `heads` does not divide `width`.
    """
    if width % heads:
        raise UserError(
            f"model.heads ({heads}) must divide the attention's width ({width}), which is the "
            "number of features that the heads share equally. Set model.heads to a divisor of "
            f"{width}."
        )
    return width // heads


def transformer_encoder(
    width: int,
    depth: int,
    heads: int,
    dropout: float,
    norm_first: bool = False,
    size: int | None = None,
) -> nn.Sequential:
    """Build a Transformer encoder. Each layer is self-attention and then a feed-forward network.

    Args:
        width: The number of features at each time step.
        depth: The number of layers. With 0, the encoder is empty and returns its input.
        heads: The number of attention heads.
        dropout: The dropout rate throughout the encoder.
        norm_first: Whether each layer norm is applied to its layer's input. Otherwise it is applied
            after the skip connection is added.
        size: The size of each head. None means width / heads.

    Returns:
        A module that keeps the shape (batch, time step, width).
    """
    layers = nn.Sequential()
    for _ in range(depth):
        attention = SelfAttention(width, heads, size or width_per_head(width, heads), dropout)
        feed_forward = nn.Sequential(
            nn.Linear(width, 4 * width), nn.GELU(), Dropout(dropout), nn.Linear(4 * width, width)
        )
        layers.append(Residual(attention, width, dropout, norm_first))
        layers.append(Residual(feed_forward, width, dropout, norm_first))
    return layers


# A `Classifier` that an earlier release pickled refers to the class by this name.
Positions = PositionalEncoding
