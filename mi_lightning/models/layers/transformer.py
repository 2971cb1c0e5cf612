"""The Transformer encoder, on (batch, step, width)."""

from torch import Tensor, nn

from mi_lightning.models.layers.attention import SelfAttention
from mi_lightning.models.layers.dropout import Dropout


class Residual(nn.Module):
    """A skip connection, with layer norm after the sum or before the layer."""

    def __init__(
        self, layer: nn.Module, width: int, dropout: float, norm_first: bool = False
    ) -> None:
        super().__init__()
        self.layer, self.norm_first = layer, norm_first
        self.norm, self.dropout = nn.LayerNorm(width), Dropout(dropout)

    def forward(self, x: Tensor) -> Tensor:
        if self.norm_first:
            return x + self.dropout(self.layer(self.norm(x)))
        return self.norm(x + self.dropout(self.layer(x)))


def encoder(
    width: int,
    depth: int,
    heads: int,
    dropout: float,
    norm_first: bool = False,
    scale: float | None = None,
) -> nn.Sequential:
    layers = nn.Sequential()
    for _ in range(depth):
        attention = SelfAttention(width, heads, width // heads, dropout, scale)
        feed_forward = nn.Sequential(
            nn.Linear(width, 4 * width), nn.GELU(), Dropout(dropout), nn.Linear(4 * width, width)
        )
        layers.extend(Residual(f, width, dropout, norm_first) for f in (attention, feed_forward))
    return layers
