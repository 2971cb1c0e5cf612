"""This module holds the `sr` augmentation: segmentation and recombination of trials."""

from itertools import pairwise
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn

from mi_lightning.errors import UserError
from mi_lightning.training.batch import Batch


class SR(nn.Module):
    """Segmentation and recombination: splice new trials from pieces of one class.

    Each piece of a new trial is copied from the same time range of a random training trial that has
    the new trial's class.

    Args:
        n_times: The number of samples in a trial.
        segments: The number of pieces in a trial.
        ratio: The number of new trials for each real one in a batch.
    """

    order = 0

    def __init__(
        self,
        n_times: int,
        segments: Annotated[int, Field(ge=2)] = 8,
        ratio: Annotated[float, Field(gt=0, le=100)] = 1.0,
    ) -> None:
        super().__init__()
        if segments > n_times:
            raise UserError(
                f"augment.sr.segments cannot be above {n_times}, the number of samples in a trial. "
                "Choose fewer segments."
            )
        self.ratio = ratio
        self.pieces = list(pairwise(n_times * i // segments for i in range(segments + 1)))

    def setup(self, source: Batch) -> None:
        """Store all training trials (`source`), and prepare to find their rows by class."""
        self.source, self.rows_by_class = source, source.target.argmax(1).argsort(stable=True)
        self.class_counts = source.target.sum(0).long()
        self.class_starts = self.class_counts.cumsum(0) - self.class_counts

    def draw(self, real: Tensor) -> Batch:
        """Build a batch of real trials, followed by new trials of the same classes.

        Args:
            real: The indices of the real trials among the training trials.

        Returns:
            The batch. A new trial's `domain` (its subject or session) is the mean over its pieces.
        """
        source, n_real, device = self.source, len(real), real.device
        n_new = max(round(n_real * self.ratio), 1)
        target = source.target[real[torch.arange(n_new, device=device) % n_real]]
        labels = target.argmax(1)
        draws = torch.randint(2**31 - 1, (len(self.pieces), n_new), device=device)
        donors = self.rows_by_class[self.class_starts[labels] + draws % self.class_counts[labels]]
        x = self._splice(torch.cat([real.expand(len(donors), -1), donors], 1))
        domain = torch.cat([source.domain[real], source.domain[donors].mean(0)])
        return Batch(x, torch.cat([source.target[real], target]), domain)

    def _splice(self, donors: Tensor) -> Tensor:
        """Join pieces of training trials into new trials (trial, channel, time).

        `donors[p, t]` is the index of the training trial that supplies piece `p` of new trial `t`.
        """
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
