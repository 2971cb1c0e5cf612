from torch import Tensor, nn

from mi_lightning.config.section import Count, Positive, Rate
from mi_lightning.models.layers.eegnet_blocks import Front
from mi_lightning.models.network import Network, limit_norm, require_length


class EEGNet(Network):
    """EEGNet (Lawhern et al. 2018): a compact CNN, and the usual baseline.

    The second convolution is separable.

    Shapes:
        (batch, n_chans, n_times) -> (batch, filters x multiplier, steps) -> linear head; steps =
        n_times / (pool x second_pool).

    Args:
        filters, multiplier: Temporal filters, and spatial filters for each.
        kernel, pool, second_kernel, second_pool: Of the two convolutional blocks, in samples.
        dropout: After each block.
        spatial_max_norm, head_max_norm: Limits on each unit's weights; None for no limit.
    """

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        *,
        filters: Count = 8,
        multiplier: Count = 2,
        kernel: Count = 64,
        pool: Count = 4,
        second_kernel: Count = 16,
        second_pool: Count = 8,
        dropout: Rate = 0.25,
        spatial_max_norm: Positive | None = 1.0,
        head_max_norm: Positive | None = 0.25,
    ) -> None:
        super().__init__()
        self.max_norms = spatial_max_norm, head_max_norm
        self.front = Front(
            n_chans,
            filters,
            multiplier,
            (kernel, second_kernel),
            (pool, second_pool),
            dropout,
            separable=True,
            symmetric=True,
        )
        require_length(n_times, self.front.shortest())
        self.n_features = self.front.width * self.front.steps(n_times)
        self.head: nn.Linear = nn.Linear(self.n_features, n_outputs)
        for layer in self.modules():
            if isinstance(layer, nn.Conv1d | nn.Conv2d | nn.Linear):
                nn.init.xavier_uniform_(layer.weight)
        nn.init.zeros_(self.head.bias)

    def features(self, x: Tensor) -> Tensor:
        return self.front(x).flatten(1)

    def constrain(self) -> None:
        limit_norm(self.front.stem.spatial.weight, self.max_norms[0])
        limit_norm(self.head.weight, self.max_norms[1])

    @property
    def cam_layer(self) -> nn.Module:
        return self.front
