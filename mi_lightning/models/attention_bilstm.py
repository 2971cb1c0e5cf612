"""Attention-BiLSTM, and the plain LSTM baselines."""

from torch import Tensor, nn

from mi_lightning.config.networks import AttentionBiLSTMArgs
from mi_lightning.models.layers.attention import AdditiveAttention
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.recurrent import Recurrent, final_state
from mi_lightning.models.network import Network, require_length


class AttentionBiLSTM(Network):
    """An LSTM on the raw signal, `frame` samples a step, and additive attention with a query."""

    def __init__(
        self, n_chans: int, n_times: int, n_outputs: int, sfreq: float, args: AttentionBiLSTMArgs
    ) -> None:
        super().__init__()
        require_length(n_times, args.frame)
        self.args = args
        self.unused = n_times % args.frame  # the earliest samples, which do not fill a frame
        self.lstm = Recurrent(
            n_chans * args.frame, args.hidden, args.lstm_layers, args.bidirectional
        )
        self.n_features = self.lstm.width
        self.attention = None
        if args.attention == "additive":
            self.attention = AdditiveAttention(self.n_features, query=True)
        self.head = nn.Sequential(Dropout(args.dropout), nn.Linear(self.n_features, n_outputs))

    def features(self, x: Tensor) -> Tensor:
        frames = x[:, :, self.unused :].reshape(x.shape[0], x.shape[1], -1, self.args.frame)
        states = self.lstm(frames.transpose(1, 2).flatten(2))
        if self.attention is None:
            return final_state(states, self.args.hidden)
        return self.attention(states)
