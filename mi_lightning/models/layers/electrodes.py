"""Provides an attention layer that weighs EEG electrodes (Chen et al. 2025, equations 40, 41)."""

import torch.nn.functional as F
from torch import Tensor

from mi_lightning.models.layers.attention import AdditiveAttention
from mi_lightning.models.layers.stem import Stem


class ElectrodeAttentionStem(Stem):
    """A network's first convolutions (its `Stem`), with attention that weighs electrodes per trial.

    The spatial convolution is a sum with one term for each electrode. Attention scores an electrode
    by the root mean square of that electrode's term in each feature map. Each term is then
    multiplied by its electrode's attention weight.

    The weights depend on the filtered signals, so this stem cannot save time by mixing the channels
    before filtering, as `Stem` does. The arguments are the same as for `Stem`.
    """

    def __init__(
        self, n_chans: int, filters: int, multiplier: int, kernel: int, padding: tuple[int, int]
    ) -> None:
        super().__init__(n_chans, filters, multiplier, kernel, padding)
        self.attention = AdditiveAttention(filters * multiplier, axis="electrode")

    def forward(self, x: Tensor) -> Tensor:
        """Turn trials (batch, channel, time) into features (batch, feature map, time step).

        There are filters x multiplier feature maps, and each is a weighted sum of the filtered
        channels. The attention weighs each channel by the size (RMS) of its terms in these sums.
        """
        # `filtered` is (batch, filter, channel, step). `spatial` is (filter, multiplier, channel).
        filtered = self.norm(self.temporal(F.pad(x, self.padding)[:, None]))
        spatial = self.spatial.weight.view(filtered.shape[1], self.multiplier, -1)
        # The small constant keeps the gradient of the root finite for a flat signal.
        rms = (filtered.square().mean(3) + 1e-6).sqrt()  # (batch, filter, channel)
        term_rms = (spatial.abs() * rms[:, :, None]).flatten(1, 2)  # (batch, map, channel)
        weights = self.attention.attention_weights(term_rms.transpose(1, 2))  # (batch, channel)
        return ((spatial * weights[:, None, None]) @ filtered).flatten(1, 2)
