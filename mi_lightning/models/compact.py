from torch import Tensor, nn

from mi_lightning.config.section import Count, Positive, Rate
from mi_lightning.models.layers.decimation import Decimate
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.eegnet_blocks import Front
from mi_lightning.models.network import Network, require_length


class Compact(Network):
    """The two convolutional blocks of CLTNet (Gu et al. 2025), sized in seconds, at a lower rate.

    Shapes:
        (batch, n_chans, n_times) -> (batch, filters x multiplier, steps) -> linear head; a step
        lasts pool x second_pool seconds.

    Args:
        rate: In Hz. The sampling rate is divided by the largest whole number that keeps this.
        filters, multiplier: Temporal filters, and spatial filters for each.
        kernel, pool: Of the first block, in seconds.
        second_kernel, second_pool: Of the second block, in the first one's steps.
        dropout, head_dropout: After each block, and before the linear head.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        sfreq: float,
        *,
        rate: Positive = 80.0,
        filters: Count = 8,
        multiplier: Count = 2,
        kernel: Positive = 0.256,
        pool: Positive = 0.032,
        second_kernel: Count = 16,
        second_pool: Count = 8,
        dropout: Rate = 0.3,
        head_dropout: Rate = 0.5,
    ) -> None:
        super().__init__()
        self.decimate = slow = Decimate(sfreq, rate)
        kernels, pools = (slow.samples(kernel), second_kernel), (slow.samples(pool), second_pool)
        self.front = Front(n_chans, filters, multiplier, kernels, pools, dropout)
        require_length(n_times, self.front.shortest() * slow.factor)
        self.n_features = self.front.width * self.front.steps(n_times // slow.factor)
        self.head = nn.Sequential(Dropout(head_dropout), nn.Linear(self.n_features, n_outputs))

    def features(self, x: Tensor) -> Tensor:
        return self.front(self.decimate(x)).flatten(1)

    @property
    def cam_layer(self) -> nn.Module:
        return self.front
