from typing import Literal

from torch import Tensor, nn

from mi_lightning.config.section import Count, NonNegativeInt, Rate
from mi_lightning.errors import UserError
from mi_lightning.models.layers.attention import AdditiveAttention, SelfAttention
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.eegnet_blocks import Front
from mi_lightning.models.layers.electrodes import AttendingStem
from mi_lightning.models.layers.fusion import SliceAttention
from mi_lightning.models.layers.recurrent import Recurrent, final_state
from mi_lightning.models.layers.stem import Stem
from mi_lightning.models.layers.transformer import Positions, Residual
from mi_lightning.models.network import Network, require_length


class CNNLSTMAttention(Network):
    """CNN-LSTM-Attention (Chen et al. 2025): a CNN, a BiLSTM and spatio-temporal attention.

    Equation numbers are the paper's. Self-attention blocks follow the LSTM, and then a sum weighted
    by attention.

    Shapes:
        (batch, n_chans, n_times) -> (batch, steps, filters x multiplier) -> (batch, steps, hidden x
        directions) -> (batch, dense) -> linear head; steps = n_times / (pool x second_pool).

    Args:
        filters, multiplier: Temporal filters, and spatial filters for each.
        kernel, pool, second_kernel, second_pool: Of the two convolutional blocks, in samples.
        blocks: Convolutional blocks. A third and later ones repeat the second, but do not pool.
        dropout: After each block.
        electrode_attention: Weighs the electrodes in each trial, inside the spatial filter.
        lstm_layers, hidden, bidirectional, peepholes: The LSTM; 0 layers remove it.
        attention: How the steps become one vector.
        slices: Parts of the state that spatial attention weighs; not electrodes.
        depth, placement: The self-attention blocks, in every kind of attention but none.
        heads, head_size, attention_dropout: Of those blocks.
        positions: Sinusoidal, added before the blocks.
        dense, head_dropout: Units before the head (0 for none), and the dropout after them.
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
        has_blocks = bool(depth) and attention != "none"
        if attention == "self" and not depth:
            raise UserError("model.attention=self needs a depth of at least 1.")
        if placement != "after_lstm" and not has_blocks:
            raise UserError("model.placement moves the self-attention, but there is none.")
        if lstm_layers < (needed := {"both": 1, "between_lstms": 2}.get(placement, 0)):
            raise UserError(f"model.placement={placement} needs lstm_layers={needed} or more.")
        self.is_mean, self.hidden = attention == "self", hidden if lstm_layers else None
        stem = AttendingStem if electrode_attention else Stem
        self.front = Front(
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
        require_length(n_times, self.front.shortest())
        width, steps = self.front.width, self.front.steps(n_times)
        places = {
            "after_cnn": {0},
            "between_lstms": {lstm_layers // 2},
            "after_lstm": {lstm_layers},
            "both": {0, lstm_layers},
        }[placement]
        self.sequence = nn.Sequential()
        for layer in range(lstm_layers + 1):
            if layer in places and has_blocks:
                stack = nn.Sequential(Positions(width, steps)) if positions else nn.Sequential()
                for _ in range(depth):
                    stack.extend(_block(width, heads, head_size, attention_dropout))
                self.sequence.append(stack)
            if layer < lstm_layers:
                lstm = Recurrent(width, hidden, 1, bidirectional, peepholes)
                lstm.initialise_orthogonally()
                self.sequence.append(lstm)
                width = lstm.width
        self.pool: nn.Module | None = None
        if attention == "temporal":
            self.pool = AdditiveAttention(width)
        elif attention in ("spatial", "spatiotemporal"):
            if width % slices:
                raise UserError(f"model.slices ({slices}) must divide the state's size ({width}).")
            width //= slices
            self.pool = SliceAttention(width, fuse=attention == "spatiotemporal")
        elif attention == "none" and not lstm_layers:
            width *= steps
        self.dense = nn.Sequential()
        if dense:
            self.dense.extend([nn.Linear(width, dense), nn.ReLU()])
        self.n_features = dense or width
        self.head = nn.Sequential(Dropout(head_dropout), nn.Linear(self.n_features, n_outputs))
        self._initialise(head_size)

    def _initialise(self, head_size: int) -> None:
        """Equations 74 and 115."""
        for layer in self.modules():
            if isinstance(layer, nn.Conv1d | nn.Conv2d):
                nn.init.kaiming_normal_(layer.weight)
            elif isinstance(layer, SelfAttention):
                for head in layer.qkv.weight.split(head_size):
                    nn.init.xavier_uniform_(head.detach())

    def features(self, x: Tensor) -> Tensor:
        states = self.sequence(self.front(x).transpose(1, 2))
        if self.pool is not None:
            return self.dense(self.pool(states))
        if self.is_mean:
            return self.dense(states.mean(1))
        if self.hidden:
            return self.dense(final_state(states, self.hidden))
        return self.dense(states.flatten(1))

    @property
    def cam_layer(self) -> nn.Module:
        return self.front


def _block(width: int, heads: int, size: int, dropout: float) -> list[nn.Module]:
    """Equations 64 to 71."""
    attention = SelfAttention(width, heads, size, dropout, 0.2)
    feed_forward = nn.Sequential(nn.Linear(width, width), nn.GELU(), nn.Linear(width, width))
    return [Residual(f, width, 0.1, norm_first=True, eps=1e-6) for f in (attention, feed_forward)]
