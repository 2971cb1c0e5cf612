"""Defines the CNN-LSTM-Attention network. Equation numbers refer to Chen et al. 2025."""

from typing import Literal

from torch import Tensor, nn

from mi_lightning.config.section import Count, NonNegativeInt, Rate
from mi_lightning.errors import UserError
from mi_lightning.models.layers.attention import AdditiveAttention, SelfAttention
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.eegnet_blocks import ConvFrontEnd
from mi_lightning.models.layers.electrodes import ElectrodeAttentionStem
from mi_lightning.models.layers.fusion import SliceAttention
from mi_lightning.models.layers.recurrent import Recurrent, final_state
from mi_lightning.models.layers.stem import Stem
from mi_lightning.models.layers.transformer import PositionalEncoding, Residual
from mi_lightning.models.network import Network, require_length


class CNNLSTMAttention(Network):
    """CNN-LSTM-Attention (Chen et al. 2025): a CNN, a BiLSTM and spatio-temporal attention.

    Convolutional blocks turn the trial into a short sequence. An LSTM and self-attention blocks
    process that sequence. Another attention layer reduces it to one vector, which passes a dense
    layer and the linear classifier.

    Shapes:
        input       (batch, n_chans, n_times)
        front       (batch, filters x multiplier, steps)
        sequence    (batch, steps, width)
        one vector  (batch, width / slices), or (batch, width) without spatial attention
        dense       (batch, dense)
        classifier  (batch, n_outputs)

        Here, `steps` is the number of time steps, about n_times / (pool x second_pool). `width` is
        hidden x directions, or filters x multiplier without the LSTM.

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
        blocks: The number of convolutional blocks. A third or later block repeats the second
            without its pooling.
        dropout: The dropout rate after each convolutional block except the last. With only one
            block, dropout follows that block.
        electrode_attention: Whether attention weighs the electrodes in each trial, inside the
            spatial filter.
        lstm_layers: The number of LSTM layers. 0 removes the LSTM.
        hidden: The number of LSTM units in each direction.
        bidirectional: Whether the LSTM also reads the sequence backwards.
        peepholes: Whether the LSTM's gates also see its cell's value.
        attention: The pooling attention, which reduces the sequence to one vector.
            - "temporal" weighs the time steps.
            - "spatial" weighs equal slices of each step's features. It does not weigh electrodes.
            - "spatiotemporal" blends both.
            - "self" has only the self-attention blocks, and then averages the steps.
            - "none" drops those blocks too. It takes the LSTM's final state, or all steps if there
              is no LSTM.
        slices: The number of equal parts of a step's features that spatial attention weighs.
        depth: The number of self-attention blocks at each position that `placement` selects. 0
            removes them.
        placement: Where the self-attention blocks go. "both" means before and after the LSTM.
        heads: The number of heads in each self-attention block.
        head_size: The size of each attention head.
        positions: Whether a sinusoidal position encoding is added before the self-attention blocks.
        attention_dropout: The dropout rate of the self-attention weights.
        dense: The number of units in the dense layer. 0 removes that layer.
        head_dropout: The dropout rate before the linear classifier.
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
        blocks: Count = 2,
        dropout: Rate = 0.25,
        electrode_attention: bool = False,
        lstm_layers: NonNegativeInt = 1,
        hidden: Count = 128,
        bidirectional: bool = True,
        peepholes: bool = False,
        attention: Literal[
            "spatiotemporal", "temporal", "spatial", "self", "none"
        ] = "spatiotemporal",
        slices: Count = 8,
        depth: NonNegativeInt = 1,
        placement: Literal["after_lstm", "after_cnn", "both", "between_lstms"] = "after_lstm",
        heads: Count = 8,
        head_size: Count = 32,
        positions: bool = True,
        attention_dropout: Rate = 0.3,
        dense: NonNegativeInt = 64,
        head_dropout: Rate = 0.5,
    ) -> None:
        super().__init__()
        has_self_attention = depth > 0 and attention != "none"
        if attention == "self" and not has_self_attention:
            raise UserError(
                "model.attention=self needs a self-attention block, but model.depth is 0. "
                "Set model.depth to 1 or more."
            )
        _check_placement(placement, has_self_attention, lstm_layers)
        self.is_mean = attention == "self"  # whether to average over time
        self.hidden = hidden if lstm_layers else None

        stem = ElectrodeAttentionStem if electrode_attention else Stem
        self.front = ConvFrontEnd(
            n_chans,
            filters,
            multiplier,
            (kernel, second_kernel),
            (pool, second_pool),
            dropout,
            separable=True,
            elu_first=True,
            last_dropout=False,
            stem=stem,
            blocks=blocks,
        )
        require_length(n_times, self.front.min_samples())
        width, steps = self.front.width, self.front.steps(n_times)

        # Self-attention blocks at place 0 come before the LSTM, at place 1 after its first layer,
        # and so on.
        attention_places = {
            "after_cnn": {0},
            "between_lstms": {lstm_layers // 2},
            "after_lstm": {lstm_layers},
            "both": {0, lstm_layers},
        }[placement]
        self.sequence = nn.Sequential()
        for place in range(lstm_layers + 1):
            if has_self_attention and place in attention_places:
                stack = nn.Sequential()
                if positions:
                    stack.append(PositionalEncoding(width, steps))
                for _ in range(depth):
                    stack.extend(_self_attention_block(width, heads, head_size, attention_dropout))
                self.sequence.append(stack)
            if place < lstm_layers:
                lstm = Recurrent(width, hidden, 1, bidirectional, peepholes)
                lstm.initialise_orthogonally()
                self.sequence.append(lstm)
                width = lstm.width

        # `self.pool` is the attention that reduces the sequence to one vector. It has nothing to do
        # with the argument `pool`, which belongs to the convolutions.
        self.pool: nn.Module | None = None
        if attention == "temporal":
            self.pool = AdditiveAttention(width)
        elif attention in ("spatial", "spatiotemporal"):
            if width % slices:
                raise UserError(
                    f"model.slices ({slices}) must divide the number of features at each time step "
                    f"({width}), because the attention splits them into equal slices. Set "
                    f"model.slices to a divisor of {width}."
                )
            width //= slices
            self.pool = SliceAttention(width, fuse=attention == "spatiotemporal")
        elif attention == "none" and not lstm_layers:
            width *= steps

        n_dense_units = dense
        self.dense = nn.Sequential()
        if n_dense_units:
            self.dense.extend([nn.Linear(width, n_dense_units), nn.ReLU()])
        self.n_features = n_dense_units or width
        self.head = nn.Sequential(Dropout(head_dropout), nn.Linear(self.n_features, n_outputs))
        self._initialise_weights(head_size)

    def _initialise_weights(self, head_size: int) -> None:
        """Draw the starting weights as in equations 74 and 115 of Chen et al. 2025.

        Convolutions use Kaiming initialisation. The query, key and value projections of each
        attention head use Xavier initialisation.
        """
        for layer in self.modules():
            if isinstance(layer, nn.Conv1d | nn.Conv2d):
                nn.init.kaiming_normal_(layer.weight)
            elif isinstance(layer, SelfAttention):
                for head in layer.qkv.weight.split(head_size):
                    nn.init.xavier_uniform_(head.detach())

    def features(self, x: Tensor) -> Tensor:
        """Return the output of the dense layer, (batch, n_features)."""
        # `front` is the CNN. `sequence` holds any LSTM layers and self-attention blocks.
        states = self.sequence(self.front(x).transpose(1, 2))  # (batch, time step, feature)
        if self.pool is not None:  # the attention that reduces the steps to one vector
            return self.dense(self.pool(states))
        if self.is_mean:  # the mean over the time steps
            return self.dense(states.mean(1))
        if self.hidden:  # the LSTM's number of units, or None if there is no LSTM
            return self.dense(final_state(states, self.hidden))
        return self.dense(states.flatten(1))

    @property
    def cam_layer(self) -> nn.Module:
        """The convolutional blocks, whose output Grad-CAM reads."""
        return self.front


def _check_placement(placement: str, has_self_attention: bool, lstm_layers: int) -> None:
    """Raise a UserError if `placement` needs self-attention or LSTM layers that are missing."""
    if placement != "after_lstm" and not has_self_attention:
        raise UserError(
            f"model.placement={placement} sets the position of the self-attention, but there is "
            "none in this network. Remove model.placement. Or add self-attention: set model.depth "
            "to 1 or more, and model.attention to a value other than none."
        )
    needed_layers = {"both": 1, "between_lstms": 2}.get(placement, 0)
    if lstm_layers < needed_layers:
        raise UserError(
            f"model.placement={placement} needs more LSTM layers than the {lstm_layers} that the "
            f"network has. Set model.lstm_layers={needed_layers} or more."
        )


def _self_attention_block(width: int, heads: int, size: int, dropout: float) -> list[nn.Module]:
    """Build self-attention and a feed-forward network (Chen et al. 2025, equations 64 to 71)."""
    attention = SelfAttention(width, heads, size, dropout, head_dropout=0.2)
    feed_forward = nn.Sequential(nn.Linear(width, width), nn.GELU(), nn.Linear(width, width))
    return [
        Residual(attention, width, dropout=0.1, norm_first=True, eps=1e-6),
        Residual(feed_forward, width, dropout=0.1, norm_first=True, eps=1e-6),
    ]
