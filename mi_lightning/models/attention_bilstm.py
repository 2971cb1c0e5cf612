from typing import Literal

from torch import Tensor, nn

from mi_lightning.config.section import Count, Rate
from mi_lightning.models.layers.attention import AdditiveAttention
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.recurrent import Recurrent, final_state
from mi_lightning.models.network import Network, require_length


class AttentionBiLSTM(Network):
    """Attention-BiLSTM: a two-way LSTM on the raw signal, with additive attention.

    The Attention-BiLSTM paper, known from an excerpt that gives no sizes.

    Shapes:
        (batch, n_chans, n_times) -> (batch, n_times / frame, n_chans x frame) -> (batch, steps,
        width) -> (batch, width) -> linear head; width = hidden x directions.

    Args:
        frame: Samples of every channel in one step.
        lstm_layers, hidden, bidirectional: The LSTM; `hidden` is for each direction.
        attention: Additive, with a learned query, or none to use the final state.
        dropout: Before the head.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        *,
        frame: Count = 20,
        lstm_layers: Count = 1,
        hidden: Count = 64,
        bidirectional: bool = True,
        attention: Literal["additive", "none"] = "additive",
        dropout: Rate = 0.5,
    ) -> None:
        super().__init__()
        require_length(n_times, frame)
        self.frame, self.hidden = frame, hidden
        self.unused = n_times % frame  # the earliest samples, which do not fill a frame
        self.lstm = Recurrent(n_chans * frame, hidden, lstm_layers, bidirectional)
        self.n_features = self.lstm.width
        self.attention = None
        if attention == "additive":
            self.attention = AdditiveAttention(self.n_features, query=True)
        self.head = nn.Sequential(Dropout(dropout), nn.Linear(self.n_features, n_outputs))

    def features(self, x: Tensor) -> Tensor:
        frames = x[:, :, self.unused :].reshape(x.shape[0], x.shape[1], -1, self.frame)
        states = self.lstm(frames.transpose(1, 2).flatten(2))
        if self.attention is None:
            return final_state(states, self.hidden)
        return self.attention(states)
