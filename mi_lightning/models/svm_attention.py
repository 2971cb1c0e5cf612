"""This module defines a CNN and LSTM whose attention is trained with an SVM's hinge loss."""

from typing import Annotated, Any, Literal

from pydantic import Field
from torch import Tensor, nn

from mi_lightning.config.section import Count, NonNegativeInt, Positive, Rate, Weight
from mi_lightning.errors import UserError
from mi_lightning.models.fast.pooling import norm_and_max_pool, use_fast_pooling
from mi_lightning.models.layers.attention import Attention, SelfAttention
from mi_lightning.models.layers.convolution import Conv, same_padding
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.recurrent import Recurrent, final_state
from mi_lightning.models.layers.transformer import PositionalEncoding, Residual, transformer_encoder
from mi_lightning.models.network import Network, require_length


class SVMAttention(Network):
    """SVM-enhanced attention (Otarbay and Kyzyrkanov 2025): a CNN, a BiLSTM and attention.

    Convolutions shorten the trial, and a two-way LSTM reads the result. Attention then computes a
    weighted mean over its time steps. A step gets more weight if a linear support vector machine
    (SVM) assigns it clearly to a class. With other arguments, this builds the paper's baselines.

    Shapes:
        input      (batch, n_chans, n_times)
        cnn        (batch, widths[-1], steps)
        sequence   (batch, steps, 2 x hidden)
        attention  (batch, 2 x hidden)
        classifier (batch, n_outputs)

        Here, `steps` is the number of time steps, n_times // 2 ** layers. With `electrode_kernel`,
        the CNN gives n_chans times as many maps.

    Args:
        n_chans: The number of channels in a trial.
        n_times: The number of samples in a trial.
        n_outputs: The number of classes.
        layers: The number of convolutional layers. Each halves the number of time steps.
        widths: The number of maps in each convolutional layer. None means 2, 3, 4... times the
            number of channels, or 8, 16, 32... if `electrode_kernel` is set.
        kernel: The length of each convolution's kernel, in time steps of its input.
        electrode_kernel: None gives 1D convolutions along time. A number gives 2D convolutions,
            whose kernels span this many electrodes. The paper's 2D networks use 3.
        dropout: The dropout rate in the convolutional layers, in the Transformer, and after
            "multihead" attention.
        lstm_layers: The number of two-way LSTM layers. 0 removes the LSTM.
        hidden: The number of LSTM units in each direction.
        depth: The number of Transformer layers after the LSTM. 0 means no Transformer.
        attention: How the sequence becomes one vector.
            - "svm" is the attention described above.
            - "multihead" applies self-attention, and averages the steps.
            - "none" averages a Transformer's steps, or else takes the LSTM's final state. If there
              is no LSTM either, it joins the features of all the time steps.
        heads: The number of attention heads.
        head_size: The size of each attention head.
        margin_weight: The weight of the SVM's loss, which is added to the cross-entropy.
        margin_c: The SVM's C. A lower value regularises more strongly.
        dense: The number of units in the classifier's hidden layer. 0 removes that layer.
        activation: The activation of that layer. "abs_tanh" is |x| tanh(x).
        head_dropout: The dropout rate before the last layer of the classifier, which is also called
            the head. It is unrelated to the attention heads.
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
            raise UserError(
                f"model.widths lists {len(widths)} layers, but model.layers is {layers}. "
                f"List one width for each layer, or set model.layers={len(widths)}."
            )
        self.hidden = hidden
        self.margin_weight = margin_weight
        self.margin_c = margin_c
        self.is_mean = depth > 0 or attention == "multihead"  # whether to average over time

        widths = widths or _default_widths(n_chans, layers, as_image=electrode_kernel is not None)
        self.cnn = _CNN(n_chans, widths, kernel, electrode_kernel, dropout)
        width = self.cnn.n_features
        steps = n_times // 2**layers

        self.sequence = nn.Sequential()
        if lstm_layers:
            self.sequence.append(Recurrent(width, hidden, lstm_layers, bidirectional=True))
            width = 2 * hidden
        if depth:
            self.sequence.append(PositionalEncoding(width, steps))
            self.sequence.append(
                transformer_encoder(width, depth, heads, dropout, norm_first=True, size=head_size)
            )
        self.attention = None
        if attention == "svm":
            self.attention = MarginAttention(width, heads, head_size, n_outputs)
        elif attention == "multihead":
            self.sequence.append(Residual(SelfAttention(width, heads, head_size), width, dropout))

        keeps_all_steps = len(self.sequence) == 0 and self.attention is None
        self.n_features = width * steps if keeps_all_steps else width
        self.head: nn.Sequential = nn.Sequential()
        if dense:
            nonlinearity = AbsTanh() if activation == "abs_tanh" else nn.ReLU()
            self.head.extend([nn.Linear(self.n_features, dense), nonlinearity])
        self.head.extend([Dropout(head_dropout), nn.Linear(dense or self.n_features, n_outputs)])

    def features(self, x: Tensor) -> Tensor:
        """Turn trials (batch, channel, time) into one feature vector each, (batch, n_features)."""
        # `sequence` holds any LSTM, Transformer and self-attention layers. It may be empty.
        states = self.sequence(self.cnn(x).transpose(1, 2))  # (batch, time step, feature)
        if self.attention is not None:
            return self.attention(states)
        if self.is_mean:  # the mean over the time steps
            return states.mean(1)
        # Transformer and self-attention layers set `is_mean`. So here, any layer is an LSTM.
        has_lstm = len(self.sequence) > 0
        if has_lstm:
            return final_state(states, self.hidden)
        return states.flatten(1)

    def own_losses(self, z: Tensor, target: Tensor) -> dict[str, Tensor]:
        """Return {"margin": the SVM's loss times `margin_weight`}.

        Return {} if the network has no SVM attention, or if `margin_weight` is 0.
        """
        if self.attention is None or not self.margin_weight:
            return {}
        return {"margin": self.margin_weight * self.attention.loss(z, target, self.margin_c)}

    @property
    def cam_layer(self) -> nn.Module:
        """The convolutional layers, from whose output `explain` makes a Grad-CAM map."""
        return self.cnn


class MarginAttention(Attention):
    """Averages a sequence over time, with more weight where an SVM is sure of the class.

    As in self-attention, each time step divides its attention among all steps. A step's weight is
    the mean attention that it gets. A linear SVM also scores each step for each class, and a step
    gets more attention if its highest score is large.

    The SVM's hinge loss is computed on the weighted mean, so it trains the attention too.

    Args:
        width: The number of features at each step.
        heads: The number of attention heads.
        size: The length of each head's queries and keys.
        classes: The number of classes.
    """

    def __init__(self, width: int, heads: int, size: int, classes: int) -> None:
        super().__init__()
        self.heads = heads
        self.scale = size**-0.5
        self.qk = nn.Linear(width, 2 * heads * size, bias=False)
        self.planes = nn.Linear(width, classes)  # the SVM: one hyperplane for each class

    def forward(self, x: Tensor) -> Tensor:
        """Return a weighted mean over the time steps of `x`, which is (batch, time step, feature).

        The result is (batch, feature). A time step gets more weight if the SVM scores it highly.
        """
        projected = self.qk(x).unflatten(2, (2, self.heads, -1))  # (batch, step, 2, head, size)
        q, k = projected.permute(2, 0, 3, 1, 4).unbind()  # Each is (batch, head, step, size).
        # `planes` is the linear SVM, with one separating hyperplane for each class.
        svm_scores = self.planes(x)  # (batch, step, class)
        margins = svm_scores.amax(2)[:, None, None]  # (batch, 1, 1, key step)
        scores = q @ k.transpose(2, 3) * self.scale + margins  # (batch, head, query step, key step)
        weights = scores.softmax(3).mean((1, 2))  # (batch, step)
        self.record("time", weights)  # This keeps the weights if an attention map is being made.
        return (weights[:, None] @ x)[:, 0]

    def loss(self, z: Tensor, target: Tensor, c: float) -> Tensor:
        """Return the soft-margin SVM loss, with one binary SVM for each class against the others.

        Args:
            z: The output of `forward`, (batch, width).
            target: The probability of each class, (batch, class).
            c: The SVM's C: the weight of the hinge loss, relative to the L2 penalty on the weights.

        Returns:
            A scalar: the total loss, divided by (trials x classes).
        """
        scores = self.planes(z).float()  # (batch, class)
        # A trial's own class should score at least 1, and every other class at most -1.
        hinge = target * (1 - scores).relu() + (1 - target) * (1 + scores).relu()
        return (self.planes.weight.square().sum() / 2 + c * hinge.sum()) / hinge.numel()


class AbsTanh(nn.Module):
    """The activation function |x| tanh(x)."""

    def forward(self, x: Tensor) -> Tensor:
        """Apply the activation to each element of `x`."""
        return x.abs() * x.tanh()


def _default_widths(n_chans: int, layers: int, as_image: bool) -> list[int]:
    """Return the default number of feature maps in each convolutional layer.

    If the trial is treated as an image of electrodes by time, the numbers are 8, 16, 32 and so on.
    Otherwise they are 2, 3, 4 and so on, times `n_chans`.
    """
    if as_image:
        return [8 * 2**layer for layer in range(layers)]
    return [n_chans * (layer + 2) for layer in range(layers)]


class _CNN(nn.Module):
    """A stack of layers that each apply convolution, batch norm, max pooling, ReLU and dropout.

    Args:
        n_chans: The number of channels.
        maps_per_layer: The number of feature maps (convolution outputs) in each layer.
        kernel: The length of each kernel along time.
        electrode_kernel: None gives 1D convolutions along time. A number gives 2D convolutions
            over an image of electrodes by time, with kernels that span this many electrodes.
        dropout: The dropout rate after each layer.

    Attributes:
        n_features: The number of output features at each time step. With 2D convolutions, this is
            the number of maps times the number of electrodes.
    """

    _MODULES_PER_LAYER = 5  # when the trial is not treated as an image

    def __init__(
        self,
        n_chans: int,
        maps_per_layer: list[int],
        kernel: int,
        electrode_kernel: int | None,
        dropout: float,
    ) -> None:
        super().__init__()
        self.as_image = electrode_kernel is not None
        in_maps = 1 if self.as_image else n_chans
        self.layers = nn.Sequential()
        for out_maps in maps_per_layer:
            if electrode_kernel is None:
                conv = Conv(in_maps, out_maps, kernel, same_padding(kernel), bias=False)
                self.layers.extend([conv, nn.BatchNorm1d(out_maps), nn.MaxPool1d(2)])
            else:
                self.layers.append(
                    nn.ZeroPad2d((*same_padding(kernel), *same_padding(electrode_kernel)))
                )
                self.layers.append(
                    nn.Conv2d(in_maps, out_maps, (electrode_kernel, kernel), bias=False)
                )
                self.layers.extend([nn.BatchNorm2d(out_maps), nn.MaxPool2d((1, 2))])
            self.layers.extend([nn.ReLU(), Dropout(dropout)])
            in_maps = out_maps
        self.n_features = in_maps * n_chans if self.as_image else in_maps

    def forward(self, x: Tensor) -> Tensor:
        """Turn trials (batch, channel, time) into features (batch, feature, shorter time).

        Each convolutional layer halves the length of the time axis.
        """
        if self.as_image:
            return self.layers(x[:, None]).flatten(1, 2)
        # The modules are called one by one, so that a fast path can join batch norm and pooling.
        modules: Any = list(self.layers)
        for start in range(0, len(modules), self._MODULES_PER_LAYER):
            conv, norm, pool, relu, dropout = modules[start : start + self._MODULES_PER_LAYER]
            x = conv(x)
            x = norm_and_max_pool(x, norm) if use_fast_pooling(x, norm) else pool(norm(x))
            x = dropout(relu(x))
        return x
