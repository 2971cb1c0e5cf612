"""Augmentation of whole batches, on the device."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor

from mi_lightning.config.training import Augmentations, Recombine
from mi_lightning.errors import UserError
from mi_lightning.training.batch import Batch


class Recombiner:
    """Segmentation and reconstruction: each piece of a new trial comes from the same place in a
    random training trial of its class."""

    def __init__(self, config: Recombine, source: Batch) -> None:
        n_times = source.x.shape[-1]
        if config.segments > n_times:
            raise UserError(f"augment.sr.segments cannot be above a trial's {n_times} samples.")
        self.ratio, self.source = config.ratio, source
        self.pieces = list(
            pairwise(n_times * i // config.segments for i in range(config.segments + 1))
        )
        self.by_class = source.target.argmax(1).argsort(stable=True)
        self.counts = source.target.sum(0).long()
        self.starts = self.counts.cumsum(0) - self.counts

    def gather(self, real: Tensor) -> Batch:
        """These training trials, and then new ones of the same classes."""
        source, n_real, device = self.source, len(real), real.device
        n_new = max(round(n_real * self.ratio), 1)
        target = source.target[real[torch.arange(n_new, device=device) % n_real]]
        labels = target.argmax(1)
        draws = torch.randint(2**31 - 1, (len(self.pieces), n_new), device=device)
        donors = self.by_class[self.starts[labels] + draws % self.counts[labels]]
        x = self._splice(torch.cat([real.expand(len(donors), -1), donors], 1))
        domain = torch.cat([source.domain[real], source.domain[donors].mean(0)])
        return Batch(x, torch.cat([source.target[real], target]), domain)

    def _splice(self, donors: Tensor) -> Tensor:
        """`donors` is (piece, trial): the training trial that each piece is taken from."""
        x, n_pieces = self.source.x, len(donors)
        _, n_chans, n_times = x.shape
        if n_times % n_pieces or not x.is_contiguous():
            parts = zip(donors, self.pieces, strict=True)
            return torch.cat([x[rows, :, start:stop] for rows, (start, stop) in parts], 2)
        # Equal pieces are the rows of one matrix, and copying rows is several times faster.
        places = torch.arange(n_chans * n_pieces, device=x.device).view(n_chans, n_pieces)
        rows = donors.T[:, None] * places.numel() + places
        pieces = x.view(-1, n_times // n_pieces).index_select(0, rows.flatten())
        return pieces.view(-1, n_chans, n_times)


def distort(x: Tensor, config: Augmentations, sfreq: float) -> Tensor:
    if config.shift:
        x = shift(x, max(round(config.shift.seconds * sfreq), 1))
    if config.scale:
        x = x * (1 + config.scale.std * torch.randn_like(x[..., :1]))
    if config.noise:
        x = x + config.noise.std * x.std((1, 2), keepdim=True) * torch.randn_like(x)
    return x


def shift(x: Tensor, most: int) -> Tensor:
    if most >= x.shape[-1]:
        raise UserError("augment.shift.seconds must be less than a trial's length.")
    windows = F.pad(x, (most, most), mode="reflect").unfold(-1, x.shape[-1], 1)
    offsets = torch.randint(2 * most + 1, (len(x),), device=x.device)
    return windows[torch.arange(len(x), device=x.device), :, offsets]
