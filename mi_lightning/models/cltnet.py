"""This module defines CLTNet, which chains convolutions, an LSTM and a Transformer."""

from torch import Tensor, nn

from mi_lightning.config.section import Count, NonNegativeInt, Rate
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.eegnet_blocks import ConvFrontEnd
from mi_lightning.models.layers.recurrent import Recurrent
from mi_lightning.models.layers.transformer import transformer_encoder
from mi_lightning.models.network import Network, require_length


class CLTNet(Network):
    """CLTNet (Gu et al. 2025): a CNN, an LSTM and a Transformer.

    Two convolutional blocks turn the trial into a short sequence. An LSTM reads that sequence, and
    a Transformer encodes the LSTM's states, with a skip connection around it.

    Shapes:
        input          (batch, n_chans, n_times)
        front          (batch, width, steps)
        lstm, encoder  (batch, steps, hidden), or (batch, steps, width) without the LSTM
        head           (batch, n_outputs)

        Here, `width` is filters x multiplier, and `steps` is about n_times / (pool x second_pool).
        `front` is the two convolutional blocks, and a step is a time step of their output.

    Args:
        n_chans: The number of channels in a trial.
        n_times: The number of samples in a trial.
        n_outputs: The number of classes.
        filters: The number of temporal filters.
        multiplier: The number of spatial filters for each temporal filter.
        kernel: The length of the temporal filters, in samples.
        pool: The first block's pooling size, in samples.
        second_kernel: The second block's kernel length, in steps of the first block's output.
        second_pool: The second block's pooling size, in the same steps.
        dropout: The dropout rate after each convolutional block.
        lstm_layers: The number of LSTM layers. 0 removes the LSTM.
        hidden: The number of units in each LSTM layer.
        lstm_dropout: The dropout rate after the LSTM.
        depth: The number of Transformer layers. 0 removes the Transformer.
        heads: The number of attention heads.
        head_size: The size of each attention head. With None, the heads share the Transformer's
            width equally.
        encoder_dropout: The dropout rate inside the Transformer.
        head_dropout: The dropout rate before the linear head.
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
        self.front = ConvFrontEnd(
            n_chans, filters, multiplier, (kernel, second_kernel), (pool, second_pool), dropout
        )
        require_length(n_times, self.front.min_samples())
        width = self.front.width
        self.lstm = nn.Sequential()
        if lstm_layers:
            self.lstm.append(Recurrent(width, hidden, lstm_layers))
            self.lstm.append(Dropout(lstm_dropout))
            width = hidden
        self.encoder = transformer_encoder(width, depth, heads, encoder_dropout, size=head_size)
        self.n_features = width * self.front.steps(n_times)
        self.head = nn.Sequential(Dropout(head_dropout), nn.Linear(self.n_features, n_outputs))

    def features(self, x: Tensor) -> Tensor:
        """Return the encoded sequence, flattened to (batch, n_features)."""
        tokens = self.lstm(self.front(x).transpose(1, 2))
        if len(self.encoder) > 0:
            tokens = tokens + self.encoder(tokens)
        return tokens.flatten(1)

    @property
    def cam_layer(self) -> nn.Module:
        """The convolutional blocks, whose output Grad-CAM reads."""
        return self.front
