"""This module defines EEG Conformer, a convolutional network followed by a Transformer."""

from torch import Tensor, nn

from mi_lightning.config.section import Count, NonNegativeInt, Rate
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.filter_bank import FilterBank
from mi_lightning.models.layers.pooling import NormPool
from mi_lightning.models.layers.transformer import transformer_encoder
from mi_lightning.models.network import Network, require_length


class Conformer(Network):
    """EEG Conformer (Song et al. 2022): ShallowConvNet's filters and a Transformer.

    Temporal and spatial filters, batch norm, ELU and mean pooling turn the trial into a short
    sequence. A Transformer encodes that sequence, and two dense layers reduce it to the features.

    Shapes:
        input           (batch, n_chans, n_times)
        conv            (batch, filters, n_times - kernel + 1)
        reduce          (batch, filters, steps)
        embed, encoder  (batch, steps, filters)
        dense           (batch, 256), then (batch, 32)
        head            (batch, n_outputs)

        Here, `steps` is (n_times - kernel + 1 - pool) // stride + 1.

    Args:
        n_chans: The number of channels in a trial.
        n_times: The number of samples in a trial.
        n_outputs: The number of classes.
        filters: The number of temporal filters, and of spatial filters.
        kernel: The length of the temporal filters, in samples.
        pool: The length of a mean pooling window, in samples.
        stride: The distance between the starts of two pooling windows, in samples.
        dropout: The dropout rate after the pooling.
        depth: The number of Transformer layers. 0 removes the Transformer.
        heads: The number of attention heads. It must divide `filters`.
        encoder_dropout: The dropout rate inside the Transformer.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        *,
        filters: Count = 40,
        kernel: Count = 25,
        pool: Count = 75,
        stride: Count = 15,
        dropout: Rate = 0.5,
        depth: NonNegativeInt = 6,
        heads: Count = 10,
        encoder_dropout: Rate = 0.5,
    ) -> None:
        super().__init__()
        # The filtered signal must fill a pooling window, and give batch norm two values.
        require_length(n_times, kernel + max(pool, 2) - 1)
        width = filters
        self.conv = FilterBank(n_chans, width, kernel, spatial_bias=True)
        self.reduce = NormPool(width, pool, stride)
        self.embed = nn.Sequential(Dropout(dropout), nn.Linear(width, width))
        self.encoder = transformer_encoder(width, depth, heads, encoder_dropout, norm_first=True)
        steps = self.reduce.steps(n_times - kernel + 1)
        self.n_features = 32
        self.dense = nn.Sequential(
            nn.Linear(width * steps, 256), nn.ELU(), Dropout(0.5), nn.Linear(256, 32), nn.ELU()
        )
        self.head = nn.Sequential(Dropout(0.3), nn.Linear(32, n_outputs))

    def features(self, x: Tensor) -> Tensor:
        """Return the 32 features that the dense layers compute for each trial, as (batch, 32)."""
        tokens = self.embed(self.reduce(self.conv(x)).transpose(1, 2))  # (batch, time, filters)
        return self.dense(self.encoder(tokens).flatten(1))

    @property
    def cam_layer(self) -> nn.Module:
        """The pooling after the convolutions, whose output Grad-CAM reads."""
        return self.reduce
