"""CLTNet (Gu et al. 2025)."""

from torch import Tensor, nn

from mi_lightning.config.networks import CLTNetArgs
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.front import Front
from mi_lightning.models.layers.recurrent import Recurrent
from mi_lightning.models.layers.transformer import encoder
from mi_lightning.models.network import Network, require_length


class CLTNet(Network):
    """The convolutional front, an LSTM, and a Transformer encoder with a skip around it."""

    def __init__(
        self, n_chans: int, n_times: int, n_outputs: int, sfreq: float, args: CLTNetArgs
    ) -> None:
        super().__init__()
        self.front = Front(n_chans, args)
        require_length(n_times, self.front.shortest())
        width = self.front.width
        self.lstm = nn.Sequential()
        if args.lstm_layers:
            self.lstm.append(Recurrent(width, args.hidden, args.lstm_layers))
            self.lstm.append(Dropout(args.lstm_dropout))
            width = args.hidden
        self.encoder = encoder(
            width, args.depth, args.heads, args.encoder_dropout, size=args.head_size
        )
        self.n_features = width * self.front.steps(n_times)
        self.head = nn.Sequential(Dropout(args.head_dropout), nn.Linear(self.n_features, n_outputs))

    def features(self, x: Tensor) -> Tensor:
        tokens = self.lstm(self.front(x).transpose(1, 2))
        if self.encoder:
            tokens = tokens + self.encoder(tokens)
        return tokens.flatten(1)

    @property
    def cam_layer(self) -> nn.Module:
        return self.front
