from torch import Tensor, nn

from mi_lightning.config.section import Count, Positive, Rate
from mi_lightning.models.layers.convolution import Conv
from mi_lightning.models.layers.decimation import Decimate
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.pooling import NormPool
from mi_lightning.models.network import Network, require_length


class BandPower(Network):
    """The mean log power of learned filters, as in filter-bank CSP (Ang et al. 2008).

    It averages over time, so it cannot tell when the cue came, and its weights suit trials of any
    length.

    Shapes:
        (batch, n_chans, n_times) -> (batch, filters, steps) -> (batch, filters) -> linear head.

    Args:
        rate: In Hz. The sampling rate is divided by the largest whole number that keeps this.
        filters, kernel: Spatial filters, each with a temporal one, and its length in seconds.
        stride: Seconds between the windows of mean power, which are twice as long. A trial too
            short for two such windows has shorter ones.
        dropout: Of each window's log power.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        sfreq: float,
        *,
        rate: Positive = 80.0,
        filters: Count = 16,
        kernel: Positive = 0.256,
        stride: Positive = 0.25,
        dropout: Rate = 0.25,
    ) -> None:
        super().__init__()
        self.decimate = Decimate(sfreq, rate)
        taps, length = self.decimate.samples(kernel), n_times // self.decimate.factor
        require_length(n_times, (taps + 2) * self.decimate.factor)
        step = min(self.decimate.samples(stride), (length - taps + 1) // 3)
        self.spatial = Conv(n_chans, filters, 1, bias=False)
        self.temporal = Conv(filters, filters, taps, groups=filters, bias=False)
        self.power = NormPool(filters, 2 * step, step, "square")
        self.norm = nn.BatchNorm1d(filters)
        self.dropout = Dropout(dropout)
        self.n_features = filters
        self.head = nn.Linear(filters, n_outputs)

    def features(self, x: Tensor) -> Tensor:
        power = self.power(self.temporal(self.spatial(self.decimate(x))))
        return self.dropout(self.norm(power.clamp_min(1e-6).log())).mean(2)

    @property
    def cam_layer(self) -> nn.Module:
        return self.norm
