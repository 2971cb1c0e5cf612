"""ShallowConvNet (Schirrmeister et al. 2017)."""

from torch import Tensor, nn

from mi_lightning.config.networks import ShallowArgs
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.merged import MergedConv
from mi_lightning.models.layers.pooling import NormPool
from mi_lightning.models.network import Network, require_length


class Shallow(Network):
    """Learned band power: temporal and spatial filters, then square, mean pool and log."""

    def __init__(
        self, n_chans: int, n_times: int, n_outputs: int, sfreq: float, args: ShallowArgs
    ) -> None:
        super().__init__()
        require_length(n_times, args.kernel + max(args.pool, 2) - 1)
        self.conv = MergedConv(n_chans, args.filters, args.kernel, spatial_bias=False)
        self.power = NormPool(args.filters, args.pool, args.stride, "square")
        self.log = _Log()
        self.n_features = args.filters * self.power.steps(n_times - args.kernel + 1)
        self.head = nn.Sequential(Dropout(args.dropout), nn.Linear(self.n_features, n_outputs))
        for name, parameter in self.named_parameters():
            if parameter.ndim > 1:
                nn.init.xavier_uniform_(parameter)
            elif name.endswith("bias"):
                nn.init.zeros_(parameter)

    def features(self, x: Tensor) -> Tensor:
        return self.log(self.power(self.conv(x))).flatten(1)

    @property
    def cam_layer(self) -> nn.Module:
        return self.log


class _Log(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.clamp_min(1e-6).log()
