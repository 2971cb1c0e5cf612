"""The attention over electrodes of Chen et al. 2025, equations 40 and 41."""

import torch.nn.functional as F
from torch import Tensor

from mi_lightning.models.layers.attention import AdditiveAttention
from mi_lightning.models.layers.stem import Stem


class AttendingStem(Stem):
    """A stem whose spatial convolution weighs each electrode's term anew in each trial.

    An electrode is scored by its term's root mean square in each map. The weights depend on the
    filtered signals, so this cannot mix the channels first, as the plain stem does.
    """

    def __init__(
        self, n_chans: int, filters: int, multiplier: int, kernel: int, padding: tuple[int, int]
    ) -> None:
        super().__init__(n_chans, filters, multiplier, kernel, padding)
        self.attention = AdditiveAttention(filters * multiplier, axis="electrode")

    def forward(self, x: Tensor) -> Tensor:
        filtered = self.norm(self.temporal(F.pad(x, self.padding)[:, None]))
        mix = self.spatial.weight.view(filtered.shape[1], self.multiplier, -1)
        rms = (filtered.square().mean(3) + 1e-6).sqrt()  # a flat signal's root has no gradient
        terms = (mix.abs() * rms[:, :, None]).flatten(1, 2).transpose(1, 2)
        return (mix * self.attention.weigh(terms)[:, None, None] @ filtered).flatten(1, 2)
