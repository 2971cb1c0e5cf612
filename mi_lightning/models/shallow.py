from torch import Tensor, nn

from mi_lightning.config.section import Count, Rate
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.filter_bank import FilterBank
from mi_lightning.models.layers.pooling import NormPool
from mi_lightning.models.network import Network, require_length


class Shallow(Network):
    """ShallowConvNet (Schirrmeister et al. 2017): learned filters and log band power.

    It filters, squares, pools and takes the logarithm.

    Shapes:
        (batch, n_chans, n_times) -> (batch, filters, steps) -> linear head; steps = (n_times -
        kernel + 1 - pool) / stride + 1.

    Args:
        filters, kernel: Temporal filters, each with a spatial one, and their samples.
        pool, stride, dropout: The mean pooling in samples, and the dropout after it.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        *,
        filters: Count = 40,
        kernel: Count = 25,
        pool: Count = 75,
        stride: Count = 15,
        dropout: Rate = 0.5,
    ) -> None:
        super().__init__()
        require_length(n_times, kernel + max(pool, 2) - 1)
        self.conv = FilterBank(n_chans, filters, kernel, spatial_bias=False)
        self.power = NormPool(filters, pool, stride, "square")
        self.log = _Log()
        self.n_features = filters * self.power.steps(n_times - kernel + 1)
        self.head = nn.Sequential(Dropout(dropout), nn.Linear(self.n_features, n_outputs))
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
