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
        self.source = source
        self.rows_by_class = source.target.argmax(1).argsort(stable=True)
        self.class_counts = source.target.sum(0).long()
        self.class_starts = self.class_counts.cumsum(0) - self.class_counts

    def draw(self, real: Tensor) -> Batch:
        """Build a batch of real trials, followed by new trials of the same classes.

        Args:
            real: The indices of the real trials among the training trials.

        Returns:
            The batch. `domain` is a one-hot code of a trial's subject or session. A new trial gets
            the mean of the codes of the trials that supplied its pieces.
        """
        all_trials, n_real, device = self.source, len(real), real.device
        n_pieces = len(self.pieces)
        n_new = max(round(n_real * self.ratio), 1)
        # The new trials take their classes from the real trials in turn.
        new_target = all_trials.target[real[torch.arange(n_new, device=device) % n_real]]
        new_labels = new_target.argmax(1)

        # For each piece of each new trial, choose a donor: a random training trial of that class.
        random_integers = torch.randint(2**31 - 1, (n_pieces, n_new), device=device)
        index_in_class = random_integers % self.class_counts[new_labels]
        # `rows_by_class` lists the trials of class 0, then those of class 1, and so on.
        start_of_class = self.class_starts[new_labels]
        donors = self.rows_by_class[start_of_class + index_in_class]  # (piece, new)
        # A real trial is the donor of all its own pieces.
        real_donors = real.expand(n_pieces, n_real)

        x = self._splice(torch.cat([real_donors, donors], 1))
        target = torch.cat([all_trials.target[real], new_target])
        domain = torch.cat([all_trials.domain[real], all_trials.domain[donors].mean(0)])
        return Batch(x, target, domain)

    def _splice(self, donors: Tensor) -> Tensor:
        """Join pieces of training trials into new trials (trial, channel, time).

        `donors[p, t]` is the index of the training trial that supplies piece `p` of new trial `t`.
        """
        x, n_pieces = self.source.x, len(donors)
        _, n_chans, n_times = x.shape
        if n_times % n_pieces or not x.is_contiguous():
            parts = zip(donors, self.pieces, strict=True)
            return torch.cat([x[rows, :, start:stop] for rows, (start, stop) in parts], 2)
        # All pieces have the same length, which allows a method that is several times faster. View
        # the data as a matrix with one row for each (trial, channel, piece), and copy whole rows.
        all_pieces = x.view(-1, n_times // n_pieces)
        # A piece's row is: trial * rows_per_trial + (channel * n_pieces + piece).
        rows_per_trial = n_chans * n_pieces
        donor_first_row = donors.T[:, None] * rows_per_trial  # (new trial, 1, piece)
        row_in_trial = torch.arange(rows_per_trial, device=x.device).view(n_chans, n_pieces)
        rows = donor_first_row + row_in_trial  # (new trial, channel, piece)
        pieces = all_pieces.index_select(0, rows.flatten())
        return pieces.view(-1, n_chans, n_times)
