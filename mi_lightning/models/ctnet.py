import torch
from torch import Tensor, nn

from mi_lightning.config.section import Count, Rate
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.eegnet_blocks import Front
from mi_lightning.models.layers.transformer import encoder
from mi_lightning.models.network import Network, require_length


class CTNet(Network):
    """CTNet (Zhao et al. 2024): a CNN and a Transformer.

    Positions are learned, and a skip goes around the encoder.

    Shapes:
        (batch, n_chans, n_times) -> (batch, steps, filters x multiplier) -> linear head; steps =
        n_times / (pool x second_pool).

    Args:
        filters, multiplier: Temporal filters, and spatial filters for each.
        kernel, pool, second_kernel, second_pool: Of the two convolutional blocks, in samples.
        dropout: After each block.
        depth, heads, encoder_dropout: The Transformer.
        head_dropout: Before the linear head.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        *,
        filters: Count = 8,
        multiplier: Count = 2,
        kernel: Count = 64,
        pool: Count = 8,
        second_kernel: Count = 16,
        second_pool: Count = 8,
        dropout: Rate = 0.3,
        depth: Count = 6,
        heads: Count = 2,
        encoder_dropout: Rate = 0.5,
        head_dropout: Rate = 0.5,
    ) -> None:
        super().__init__()
        self.front = Front(
            n_chans, filters, multiplier, (kernel, second_kernel), (pool, second_pool), dropout
        )
        require_length(n_times, self.front.shortest())
        width, steps = self.front.width, self.front.steps(n_times)
        self.positions = nn.Parameter(torch.randn(max(steps, 100), width))  # 100 as published
        self.dropout = Dropout(0.1)
        self.encoder = encoder(width, depth, heads, encoder_dropout)
        self.n_features = width * steps
        self.head = nn.Sequential(Dropout(head_dropout), nn.Linear(self.n_features, n_outputs))

    def features(self, x: Tensor) -> Tensor:
        tokens = self.front(x).transpose(1, 2) * self.front.width**0.5
        tokens = self.dropout(tokens + self.positions[: tokens.shape[1]])
        return (tokens + self.encoder(tokens)).flatten(1)

    @property
    def cam_layer(self) -> nn.Module:
        return self.front
