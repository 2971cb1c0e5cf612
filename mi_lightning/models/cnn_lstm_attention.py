"""CNN-LSTM-Attention (Chen et al. 2025). Equation numbers are the paper's."""

from torch import Tensor, nn

from mi_lightning.config.networks import CNNLSTMAttentionArgs
from mi_lightning.models.layers.attention import AdditiveAttention, SelfAttention
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.electrodes import AttendingStem
from mi_lightning.models.layers.front import Front
from mi_lightning.models.layers.fusion import SliceAttention
from mi_lightning.models.layers.recurrent import Recurrent, final_state
from mi_lightning.models.layers.stem import Stem
from mi_lightning.models.layers.transformer import Positions, Residual
from mi_lightning.models.network import Network, require_length


class CNNLSTMAttention(Network):
    """The convolutional front, an LSTM, self-attention blocks, then a sum weighted by attention."""

    def __init__(
        self, n_chans: int, n_times: int, n_outputs: int, sfreq: float, args: CNNLSTMAttentionArgs
    ) -> None:
        super().__init__()
        stem = AttendingStem if args.electrode_attention else Stem
        self.front = Front(
            n_chans, args, separable=True, elu_first=True, last_dropout=False, stem=stem
        )
        require_length(n_times, self.front.shortest())
        self.args = args
        width, steps = self.front.width, self.front.steps(n_times)
        places = {
            "after_cnn": {0},
            "between_lstms": {args.lstm_layers // 2},
            "after_lstm": {args.lstm_layers},
            "both": {0, args.lstm_layers},
        }[args.placement]
        self.sequence = nn.Sequential()
        for layer in range(args.lstm_layers + 1):
            if layer in places and args.depth and args.attention != "none":
                self.sequence.append(_self_attention(width, steps, args))
            if layer < args.lstm_layers:
                lstm = Recurrent(width, args.hidden, 1, args.bidirectional, args.peepholes)
                lstm.initialise_orthogonally()
                self.sequence.append(lstm)
                width = lstm.width
        self.pool: nn.Module | None = None
        if args.attention == "temporal":
            self.pool = AdditiveAttention(width)
        elif args.attention in ("spatial", "spatiotemporal"):
            width //= args.slices
            self.pool = SliceAttention(width, fuse=args.attention == "spatiotemporal")
        elif args.attention == "none" and not args.lstm_layers:
            width *= steps
        self.dense = nn.Sequential()
        if args.dense:
            self.dense.extend([nn.Linear(width, args.dense), nn.ReLU()])
        self.n_features = args.dense or width
        self.head = nn.Sequential(Dropout(args.head_dropout), nn.Linear(self.n_features, n_outputs))
        self._initialise()

    def _initialise(self) -> None:
        """Equations 74 and 115."""
        for layer in self.modules():
            if isinstance(layer, nn.Conv1d | nn.Conv2d):
                nn.init.kaiming_normal_(layer.weight)
            elif isinstance(layer, SelfAttention):
                for head in layer.qkv.weight.split(self.args.head_size):
                    nn.init.xavier_uniform_(head.detach())

    def features(self, x: Tensor) -> Tensor:
        states = self.sequence(self.front(x).transpose(1, 2))
        if self.pool is not None:
            return self.dense(self.pool(states))
        if self.args.attention == "self":
            return self.dense(states.mean(1))
        if self.args.lstm_layers:
            return self.dense(final_state(states, self.args.hidden))
        return self.dense(states.flatten(1))

    @property
    def cam_layer(self) -> nn.Module:
        return self.front


def _self_attention(width: int, steps: int, args: CNNLSTMAttentionArgs) -> nn.Module:
    """Equations 64 to 71."""
    blocks = nn.Sequential(Positions(width, steps)) if args.positions else nn.Sequential()
    for _ in range(args.depth):
        attention = SelfAttention(width, args.heads, args.head_size, args.attention_dropout, 0.2)
        feed_forward = nn.Sequential(nn.Linear(width, width), nn.GELU(), nn.Linear(width, width))
        for layer in (attention, feed_forward):
            blocks.append(Residual(layer, width, 0.1, norm_first=True, eps=1e-6))
    return blocks
