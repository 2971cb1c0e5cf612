import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.config.section import Positive
from mi_lightning.errors import UserError


class Shift(nn.Module):
    """Shift each trial in time by up to `seconds`, mirroring the signal at its ends."""

    order = 1

    def __init__(self, n_times: int, sfreq: float, seconds: Positive = 0.1) -> None:
        super().__init__()
        self.most = max(round(seconds * sfreq), 1)
        if self.most >= n_times:
            raise UserError("augment.shift.seconds must be less than a trial's length.")

    def forward(self, x: Tensor) -> Tensor:
        windows = F.pad(x, (self.most, self.most), mode="reflect").unfold(-1, x.shape[-1], 1)
        offsets = torch.randint(2 * self.most + 1, (len(x),), device=x.device)
        return windows[torch.arange(len(x), device=x.device), :, offsets]
