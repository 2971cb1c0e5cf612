"""ATCNet (Altaheri et al. 2022)."""

import logging

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.config.networks import ATCNetArgs
from mi_lightning.models.layers.attention import (
    SelfAttention,
    recording,
)
from mi_lightning.models.layers.front import Front
from mi_lightning.models.layers.tcn import TCN
from mi_lightning.models.layers.transformer import Residual
from mi_lightning.models.network import Network, limit_norm, require_length

log = logging.getLogger(__name__)


class ATCNet(Network):
    """The convolutional front, then sliding windows with their own attention, TCN and head."""

    def __init__(
        self, n_chans: int, n_times: int, n_outputs: int, sfreq: float, args: ATCNetArgs
    ) -> None:
        super().__init__()
        self.args = args
        self.front = Front(n_chans, args)
        require_length(n_times, self.front.shortest(2))
        width, steps = self.front.width, self.front.steps(n_times)
        windows = min(args.windows, steps - 1)
        if windows < args.windows:
            log.warning(
                "Trials of %d samples hold only %d of ATCNet's %d windows.",
                n_times,
                windows,
                args.windows,
            )
        self.length = steps - windows + 1
        self.attention = nn.ModuleList()
        for _ in range(windows):
            attention = SelfAttention(width, args.heads, args.head_size, args.attention_dropout)
            self.attention.append(Residual(attention, width, 0.3, norm_first=True))
        self.tcn = TCN(width, width, args.tcn_depth, args.tcn_kernel, args.tcn_dropout, windows)
        self.n_features = windows * width
        self.head: _MeanOfHeads = _MeanOfHeads(width, n_outputs, windows)

    def features(self, x: Tensor) -> Tensor:
        tokens = self.front(x).transpose(1, 2)
        windows = [
            attend(tokens[:, start : start + self.length])
            for start, attend in enumerate(self.attention)
        ]
        return self.tcn(torch.cat(windows, 2).transpose(1, 2))[:, :, -1]

    def constrain(self) -> None:
        limit_norm(self.front.stem.spatial.weight, self.args.spatial_max_norm)
        limit_norm(self.head.weight, self.args.head_max_norm)

    def attention_maps(self, x: Tensor) -> dict[str, Tensor]:
        with recording(self) as maps:
            self(x)
        last = len(self.attention) - 1
        placed = [F.pad(weights, (i, last - i)) for i, weights in enumerate(maps["time"])]
        return {"time": torch.stack(placed).mean(0)}

    @property
    def cam_layer(self) -> nn.Module:
        return self.front


class _MeanOfHeads(nn.Linear):
    """A linear layer for each window's features, and the mean of their logits."""

    def __init__(self, width: int, n_outputs: int, windows: int) -> None:
        super().__init__(width, windows * n_outputs)
        self.windows = windows

    def forward(self, z: Tensor) -> Tensor:
        side_by_side = self.weight.unflatten(0, (self.windows, -1)).transpose(0, 1).flatten(1)
        return F.linear(z, side_by_side / self.windows, self.bias.view(self.windows, -1).mean(0))
