"""TCNet-Fusion (Musallam et al. 2021)."""

import torch
from torch import Tensor, nn

from mi_lightning.config.networks import TCNetFusionArgs
from mi_lightning.models.layers.front import Front
from mi_lightning.models.layers.tcn import TCN
from mi_lightning.models.network import Network, limit_norm, require_length


class TCNetFusion(Network):
    """EEGNet's front and a TCN. The head sees the front joined to the TCN, then the front again."""

    def __init__(
        self, n_chans: int, n_times: int, n_outputs: int, sfreq: float, args: TCNetFusionArgs
    ) -> None:
        super().__init__()
        self.args = args
        self.front = Front(n_chans, args, separable=True)
        require_length(n_times, self.front.shortest(2))
        width = self.front.width
        self.tcn = TCN(width, args.tcn_filters, args.tcn_depth, args.tcn_kernel, args.tcn_dropout)
        self.n_features = (2 * width + args.tcn_filters) * self.front.steps(n_times)
        self.head: nn.Linear = nn.Linear(self.n_features, n_outputs)

    def features(self, x: Tensor) -> Tensor:
        maps = self.front(x)
        return torch.cat([self.tcn(maps), maps, maps], 1).flatten(1)

    def constrain(self) -> None:
        limit_norm(self.front.stem.spatial.weight, self.args.spatial_max_norm)
        limit_norm(self.head.weight, self.args.head_max_norm)

    @property
    def cam_layer(self) -> nn.Module:
        return self.front
