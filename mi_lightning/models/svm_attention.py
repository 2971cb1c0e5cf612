from typing import Annotated, Any, Literal

from pydantic import Field
from torch import Tensor, nn

from mi_lightning.config.section import Count, NonNegativeInt, Positive, Rate, Weight
from mi_lightning.errors import UserError
from mi_lightning.models.fast.pooling import norm_halve, suits
from mi_lightning.models.layers.attention import Attention, SelfAttention
from mi_lightning.models.layers.convolution import Conv, same
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.recurrent import Recurrent, final_state
from mi_lightning.models.layers.transformer import Positions, Residual, encoder
from mi_lightning.models.network import Network, require_length


class SVMAttention(Network):
    """SVM-enhanced attention (Otarbay and Kyzyrkanov 2025): a CNN, a BiLSTM and a margin.

    Other arguments give that paper's baselines.

    Shapes:
        (batch, n_chans, n_times) -> (batch, steps, widths[-1]) -> (batch, steps, 2 x hidden) ->
        (batch, 2 x hidden) -> head; steps = n_times / 2^layers.

    Args:
        layers, kernel, dropout: The convolutions; each halves the length.
        widths: None is 2, 3, 4... times the number of channels.
        electrode_kernel: None makes electrodes the depth; 3 gives the paper's K(3, n) CNNs.
        lstm_layers, hidden: The two-way LSTM; 0 layers remove it.
        depth: Transformer layers.
        attention, heads, head_size: How the steps become one vector.
        margin_weight, margin_c: The SVM loss's weight beside the cross-entropy, and its C.
        dense, activation, head_dropout: The head's units (0 for none); abs_tanh is |x| tanh(x).
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        *,
        layers: Count = 5,
        widths: Annotated[list[Count], Field(min_length=1)] | None = None,
        kernel: Count = 24,
        electrode_kernel: Count | None = None,
        dropout: Rate = 0.1,
        lstm_layers: NonNegativeInt = 1,
        hidden: Count = 128,
        depth: NonNegativeInt = 0,
        attention: Literal["svm", "multihead", "none"] = "svm",
        heads: Count = 4,
        head_size: Count = 16,
        margin_weight: Weight = 1.0,
        margin_c: Positive = 1.0,
        dense: NonNegativeInt = 64,
        activation: Literal["abs_tanh", "relu"] = "abs_tanh",
        head_dropout: Rate = 0.5,
    ) -> None:
        super().__init__()
        require_length(n_times, 2**layers)
        if widths and len(widths) != layers:
            raise UserError(f"model.widths lists {len(widths)} layers: set layers={len(widths)}.")
        self.hidden, self.margin_weight, self.margin_c = hidden, margin_weight, margin_c
        self.is_mean = bool(depth) or attention == "multihead"
        widths = widths or [
            8 << i if electrode_kernel else n_chans * (i + 2) for i in range(layers)
        ]
        self.cnn = _CNN(n_chans, widths, kernel, electrode_kernel, dropout)
        width, steps = self.cnn.width, n_times >> layers
        self.sequence = nn.Sequential()
        if lstm_layers:
            self.sequence.append(Recurrent(width, hidden, lstm_layers, True))
            width = 2 * hidden
        if depth:
            self.sequence.append(Positions(width, steps))
            self.sequence.append(
                encoder(
                    width,
                    depth,
                    heads,
                    dropout,
                    norm_first=True,
                    size=head_size,
                )
            )
        self.attention = None
        if attention == "svm":
            self.attention = MarginAttention(width, heads, head_size, n_outputs)
        elif attention == "multihead":
            self.sequence.append(Residual(SelfAttention(width, heads, head_size), width, dropout))
        self.n_features = width if self.sequence or self.attention is not None else width * steps
        self.head: nn.Sequential = nn.Sequential()
        if dense:
            bend = AbsTanh() if activation == "abs_tanh" else nn.ReLU()
            self.head.extend([nn.Linear(self.n_features, dense), bend])
        self.head.extend([Dropout(head_dropout), nn.Linear(dense or self.n_features, n_outputs)])

    def features(self, x: Tensor) -> Tensor:
        states = self.sequence(self.cnn(x).transpose(1, 2))
        if self.attention is not None:
            return self.attention(states)
        if self.is_mean:
            return states.mean(1)
        return final_state(states, self.hidden) if self.sequence else states.flatten(1)

    def own_losses(self, z: Tensor, target: Tensor) -> dict[str, Tensor]:
        if self.attention is None or not self.margin_weight:
            return {}
        return {"margin": self.margin_weight * self.attention.loss(z, target, self.margin_c)}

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

    def __init__(
        self, n_chans: int, widths: list[int], kernel: int, height: int | None, dropout: float
    ) -> None:
        super().__init__()
        self.as_image = height is not None
        depth = 1 if self.as_image else n_chans
        self.layers = nn.Sequential()
        for width in widths:
            if height is None:
                conv = Conv(depth, width, kernel, same(kernel), bias=False)
                self.layers.extend([conv, nn.BatchNorm1d(width), nn.MaxPool1d(2)])
            else:
                self.layers.append(nn.ZeroPad2d((*same(kernel), *same(height))))
                self.layers.append(nn.Conv2d(depth, width, (height, kernel), bias=False))
                self.layers.extend([nn.BatchNorm2d(width), nn.MaxPool2d((1, 2))])
            self.layers.extend([nn.ReLU(), Dropout(dropout)])
            depth = width
        self.width = depth * n_chans if self.as_image else depth

    def forward(self, x: Tensor) -> Tensor:
        if self.as_image:
            return self.layers(x[:, None]).flatten(1, 2)
        layers: Any = list(self.layers)
        for first in range(0, len(layers), 5):
            conv, norm, pool, relu, dropout = layers[first : first + 5]
            x = conv(x)
            x = dropout(relu(norm_halve(x, norm) if suits(x, norm) else pool(norm(x))))
        return x
