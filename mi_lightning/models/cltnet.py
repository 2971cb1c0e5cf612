from torch import Tensor, nn

from mi_lightning.config.section import Count, NonNegativeInt, Rate
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.eegnet_blocks import Front
from mi_lightning.models.layers.recurrent import Recurrent
from mi_lightning.models.layers.transformer import encoder
from mi_lightning.models.network import Network, require_length


class CLTNet(Network):
    """CLTNet (Gu et al. 2025): a CNN, an LSTM and a Transformer.

    A skip goes around the encoder.

    Shapes:
        (batch, n_chans, n_times) -> (batch, steps, filters x multiplier) -> (batch, steps, hidden)
        -> linear head; steps = n_times / (pool x second_pool).

    Args:
        filters, multiplier: Temporal filters, and spatial filters for each.
        kernel, pool, second_kernel, second_pool: Of the two convolutional blocks, in samples.
        dropout: After each block.
        lstm_layers, hidden, lstm_dropout: The LSTM; 0 layers remove it.
        depth, heads, encoder_dropout: The Transformer; a depth of 0 removes it.
        head_size: None shares the width among the heads.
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
        lstm_layers: NonNegativeInt = 2,
        hidden: Count = 16,
        lstm_dropout: Rate = 0.5,
        depth: NonNegativeInt = 6,
        heads: Count = 2,
        head_size: Count | None = None,
        encoder_dropout: Rate = 0.5,
        head_dropout: Rate = 0.5,
    ) -> None:
        super().__init__()
        self.front = Front(
            n_chans, filters, multiplier, (kernel, second_kernel), (pool, second_pool), dropout
        )
        require_length(n_times, self.front.shortest())
        width = self.front.width
        self.lstm = nn.Sequential()
        if lstm_layers:
            self.lstm.append(Recurrent(width, hidden, lstm_layers))
            self.lstm.append(Dropout(lstm_dropout))
            width = hidden
        self.encoder = encoder(width, depth, heads, encoder_dropout, size=head_size)
        self.n_features = width * self.front.steps(n_times)
        self.head = nn.Sequential(Dropout(head_dropout), nn.Linear(self.n_features, n_outputs))

    def features(self, x: Tensor) -> Tensor:
        tokens = self.lstm(self.front(x).transpose(1, 2))
        if self.encoder:
            tokens = tokens + self.encoder(tokens)
        return tokens.flatten(1)

    @property
    def cam_layer(self) -> nn.Module:
        return self.front
