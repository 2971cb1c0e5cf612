"""This module defines Attention-BiLSTM, a recurrent network that has no convolution."""

from typing import Literal

from torch import Tensor, nn

from mi_lightning.config.section import Count, Rate
from mi_lightning.models.layers.attention import AdditiveAttention
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.recurrent import Recurrent, final_state
from mi_lightning.models.network import Network, require_length


class AttentionBiLSTM(Network):
    """Attention-BiLSTM: a two-way LSTM on the raw signal, with additive attention.

    The trial is cut into short frames, and the LSTM reads one frame at each step. Attention then
    takes a weighted mean of the LSTM's states.

    The design follows an excerpt of the Attention-BiLSTM paper, which gives no sizes.

    Shapes:
        input      (batch, n_chans, n_times)
        frames     (batch, steps, n_chans x frame)
        lstm       (batch, steps, width)
        attention  (batch, width)
        head       (batch, n_outputs)

        Here, `steps` is n_times // frame, and `width` is hidden x directions.

    Args:
        n_chans: The number of channels in a trial.
        n_times: The number of samples in a trial.
        n_outputs: The number of classes.
        frame: The length of a frame, in samples. If the trial's length is not a multiple of this,
            the extra samples at the start of the trial are ignored.
        lstm_layers: The number of LSTM layers.
        hidden: The number of LSTM units in each direction.
        bidirectional: Whether the LSTM also reads the trial backwards.
        attention: "additive" weighs the steps by attention with a learned query. "none" uses the
            LSTM's final state.
        dropout: The dropout rate before the linear head.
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
        self.frame = frame
        self.hidden = hidden
        self.unused = n_times % frame  # the number of samples that do not fill a frame
        self.lstm = Recurrent(n_chans * frame, hidden, lstm_layers, bidirectional)
        self.n_features = self.lstm.width
        self.attention = None
        if attention == "additive":
            self.attention = AdditiveAttention(self.n_features, query=True)
        self.head = nn.Sequential(Dropout(dropout), nn.Linear(self.n_features, n_outputs))

    def features(self, x: Tensor) -> Tensor:
        """Return the LSTM's states, reduced to one vector for each trial, as (batch, feature).

        The trials (batch, channel, time) are cut into short frames. At each step, the LSTM reads
        one frame of all channels.
        """
        batch, n_chans, _ = x.shape
        samples_per_frame, n_leftover_samples = self.frame, self.unused
        whole_frames = x[:, :, n_leftover_samples:]  # Drop what does not fill a frame.
        frames = whole_frames.reshape(batch, n_chans, -1, samples_per_frame)
        states = self.lstm(frames.transpose(1, 2).flatten(2))  # (batch, steps, width)
        if self.attention is None:
            return final_state(states, self.hidden)
        return self.attention(states)
