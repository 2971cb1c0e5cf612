"""Provides an attention layer that weighs EEG electrodes (Chen et al. 2025, equations 40, 41)."""

import torch.nn.functional as F
from torch import Tensor

from mi_lightning.models.layers.attention import AdditiveAttention
from mi_lightning.models.layers.stem import Stem


class ElectrodeAttentionStem(Stem):
    """A network's first convolutions (its `Stem`), with attention that weighs electrodes per trial.

    Each feature map is a weighted sum of the electrodes' filtered signals. Attention looks at how
    much each electrode contributes to these sums, and then scales that contribution up or down.

    The attention depends on the filtered signals, so this class cannot save time by mixing the
    channels before filtering, as `Stem` does.

    Args:
        n_chans: The number of channels.
        filters: The number of temporal filters.
        multiplier: The number of spatial filters for each temporal filter.
        kernel: The length of a temporal filter, in samples.
        padding: The numbers of zeros to add before and after the trial.
    """

    def __init__(
        self, n_chans: int, filters: int, multiplier: int, kernel: int, padding: tuple[int, int]
    ) -> None:
        super().__init__(n_chans, filters, multiplier, kernel, padding)
        n_feature_maps = filters * multiplier
        self.attention = AdditiveAttention(n_feature_maps, axis="electrode")

    def forward(self, x: Tensor) -> Tensor:
        """Turn trials (batch, channel, time) into features (batch, feature map, time step).

        Each temporal filter has several spatial filters, and each of those gives one feature map.
        Attention rescales the spatial filters' channel weights for every trial.
        """
        padded = F.pad(x, self.padding)
        filtered = self.norm(self.temporal(padded[:, None]))  # (batch, filter, channel, step)
        # The spatial weights, as (temporal filter, spatial filter, channel).
        spatial = self.spatial.weight.view(filtered.shape[1], self.multiplier, -1)

        # A channel's contribution to a feature map is its RMS times its absolute spatial weight.
        # The small constant keeps the gradient of the root finite for a flat signal.
        rms = (filtered.square().mean(3) + 1e-6).sqrt()  # (batch, filter, channel)
        contributions = (spatial.abs() * rms[:, :, None]).flatten(1, 2)  # (batch, map, channel)
        channel_weights = self.attention.attention_weights(contributions.transpose(1, 2))

        spatial_per_trial = spatial * channel_weights[:, None, None]
        return (spatial_per_trial @ filtered).flatten(1, 2)
