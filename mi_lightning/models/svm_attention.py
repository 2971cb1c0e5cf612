"""SVM-enhanced attention (Otarbay and Kyzyrkanov 2025), and that paper's baselines."""

from torch import Tensor, nn

from mi_lightning.config.networks import SVMAttentionArgs
from mi_lightning.models.layers.attention import Attention, SelfAttention
from mi_lightning.models.layers.convolution import Conv, same
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.recurrent import Recurrent, final_state
from mi_lightning.models.layers.transformer import Positions, Residual, encoder
from mi_lightning.models.network import Network, require_length


class SVMAttention(Network):
    """A CNN with electrodes as its depth, a BiLSTM, and attention trained for a wide margin."""

    def __init__(
        self, n_chans: int, n_times: int, n_outputs: int, sfreq: float, args: SVMAttentionArgs
    ) -> None:
        super().__init__()
        require_length(n_times, 2**args.layers)
        self.args = args
        self.cnn = _CNN(n_chans, args)
        width, steps = self.cnn.width, n_times >> args.layers
        self.sequence = nn.Sequential()
        if args.lstm_layers:
            self.sequence.append(Recurrent(width, args.hidden, args.lstm_layers, True))
            width = 2 * args.hidden
        if args.depth:
            self.sequence.append(Positions(width, steps))
            self.sequence.append(
                encoder(
                    width,
                    args.depth,
                    args.heads,
                    args.dropout,
                    norm_first=True,
                    size=args.head_size,
                )
            )
        self.attention = None
        if args.attention == "svm":
            self.attention = MarginAttention(width, args.heads, args.head_size, n_outputs)
        elif args.attention == "multihead":
            attention = SelfAttention(width, args.heads, args.head_size)
            self.sequence.append(Residual(attention, width, args.dropout))
        self.n_features = width if self.sequence or self.attention is not None else width * steps
        self.head: nn.Sequential = nn.Sequential()
        if args.dense:
            activation = AbsTanh() if args.activation == "abs_tanh" else nn.ReLU()
            self.head.extend([nn.Linear(self.n_features, args.dense), activation])
        self.head.extend(
            [Dropout(args.head_dropout), nn.Linear(args.dense or self.n_features, n_outputs)]
        )

    def features(self, x: Tensor) -> Tensor:
        states = self.sequence(self.cnn(x).transpose(1, 2))
        if self.attention is not None:
            return self.attention(states)
        if self.args.depth or self.args.attention == "multihead":
            return states.mean(1)
        return final_state(states, self.args.hidden) if self.sequence else states.flatten(1)

    def own_losses(self, z: Tensor, target: Tensor) -> dict[str, Tensor]:
        if self.attention is None or not self.args.margin_weight:
            return {}
        return {
            "margin": self.args.margin_weight * self.attention.loss(z, target, self.args.margin_c)
        }

    @property
    def cam_layer(self) -> nn.Module:
        return self.cnn


class MarginAttention(Attention):
    """Self-attention that favours the steps lying furthest on a class's side of an SVM's planes.

    The result is a weighted mean of the steps, so its margin is the same weighted mean of their
    margins: the hinge loss trains the weights as well as the planes that help to set them.
    """

    def __init__(self, width: int, heads: int, size: int, classes: int) -> None:
        super().__init__()
        self.heads, self.scale = heads, size**-0.5
        self.qk = nn.Linear(width, 2 * heads * size, bias=False)
        self.planes = nn.Linear(width, classes)

    def forward(self, x: Tensor) -> Tensor:
        q, k = self.qk(x).unflatten(2, (2, self.heads, -1)).permute(2, 0, 3, 1, 4).unbind()
        margins = self.planes(x).amax(2)[:, None, None]
        weights = (q @ k.transpose(2, 3) * self.scale + margins).softmax(3).mean((1, 2))
        self.record("time", weights)
        return (weights[:, None] @ x)[:, 0]

    def loss(self, z: Tensor, target: Tensor, c: float) -> Tensor:
        """The soft-margin objective of each class against the rest, per trial and class."""
        scores = self.planes(z).float()
        hinge = target * (1 - scores).relu() + (1 - target) * (1 + scores).relu()
        return (self.planes.weight.square().sum() / 2 + c * hinge.sum()) / hinge.numel()


class AbsTanh(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.abs() * x.tanh()


class _CNN(nn.Module):
    """(batch, channel, time) to (batch, width, steps). Each layer halves the steps."""

    def __init__(self, n_chans: int, args: SVMAttentionArgs) -> None:
        super().__init__()
        height = args.electrode_kernel
        self.as_image = height is not None
        depth = 1 if self.as_image else n_chans
        widths = args.widths or [
            8 << layer if self.as_image else n_chans * (layer + 2) for layer in range(args.layers)
        ]
        self.layers = nn.Sequential()
        for width in widths:
            if height is None:
                conv = Conv(depth, width, args.kernel, same(args.kernel), bias=False)
                self.layers.extend([conv, nn.BatchNorm1d(width), nn.MaxPool1d(2)])
            else:
                self.layers.append(nn.ZeroPad2d((*same(args.kernel), *same(height))))
                self.layers.append(nn.Conv2d(depth, width, (height, args.kernel), bias=False))
                self.layers.extend([nn.BatchNorm2d(width), nn.MaxPool2d((1, 2))])
            self.layers.extend([nn.ReLU(), Dropout(args.dropout)])
            depth = width
        self.width = depth * n_chans if self.as_image else depth

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x[:, None]).flatten(1, 2) if self.as_image else self.layers(x)
