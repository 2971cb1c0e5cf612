"""This module holds the `shift` augmentation, which moves trials in time."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.config.section import Positive
from mi_lightning.errors import UserError


class Shift(nn.Module):
    """Shift each trial in time by up to `seconds`, mirroring the signal at its ends.

    Args:
        n_times: The number of samples in a trial.
        sfreq: The sampling rate in Hz.
        seconds: The largest shift in either direction. Less than one sample is raised to one.
    """

    order = 1

    def __init__(self, n_times: int, sfreq: float, seconds: Positive = 0.1) -> None:
        super().__init__()
        self.max_shift = max(round(seconds * sfreq), 1)
        if self.max_shift >= n_times:
            raise UserError(
                "augment.shift.seconds must be less than a trial's length, which is "
                f"{n_times / sfreq:g} s. Choose a smaller value."
            )

    def forward(self, x: Tensor) -> Tensor:
        """Return the trials (batch, channel, time), each shifted by its own random offset."""
        padded = F.pad(x, (self.max_shift, self.max_shift), mode="reflect")
        windows = padded.unfold(-1, x.shape[-1], 1)  # (batch, channel, offset, time)
        offsets = torch.randint(2 * self.max_shift + 1, (len(x),), device=x.device)
        return windows[torch.arange(len(x), device=x.device), :, offsets]
