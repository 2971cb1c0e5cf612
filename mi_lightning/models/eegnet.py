"""This module defines EEGNet. Its code is short, so it is a good network to read first."""

from torch import Tensor, nn

from mi_lightning.config.section import Count, Positive, Rate
from mi_lightning.models.layers.eegnet_blocks import ConvFrontEnd
from mi_lightning.models.network import Network, limit_norm, require_length


class EEGNet(Network):
    """EEGNet (Lawhern et al. 2018): a compact CNN, and the usual baseline.

    The first block learns temporal filters, and spatial filters for each of them. The second block
    is a separable convolution: it filters each map by itself, and then mixes the maps. A linear
    head reads the result.

    Shapes:
        input  (batch, n_chans, n_times)
        front  (batch, width, steps)
        head   (batch, n_outputs)

        Here, `width` is filters x multiplier, and `steps` is about n_times / (pool x second_pool).

    Args:
        n_chans: The number of channels in a trial.
        n_times: The number of samples in a trial.
        n_outputs: The number of classes.
        filters: The number of temporal filters.
        multiplier: The number of spatial filters for each temporal filter.
        kernel: The length of the temporal filters, in samples.
        pool: The first block's pooling size, in samples.
        second_kernel: The second block's kernel length, in steps of the first block's output.
        second_pool: The second block's pooling size, in the same steps.
        dropout: The dropout rate after each convolutional block.
        spatial_max_norm: The largest L2 norm of each spatial filter. None means no limit.
        head_max_norm: The largest L2 norm of each output's weights in the head. None means no
            limit.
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
        self.front = ConvFrontEnd(
            n_chans,
            filters,
            multiplier,
            (kernel, second_kernel),
            (pool, second_pool),
            dropout,
            separable=True,
            symmetric=True,
        )
        require_length(n_times, self.front.min_samples())
        self.n_features = self.front.width * self.front.steps(n_times)
        self.head: nn.Linear = nn.Linear(self.n_features, n_outputs)
        for layer in self.modules():
            if isinstance(layer, nn.Conv1d | nn.Conv2d | nn.Linear):
                nn.init.xavier_uniform_(layer.weight)
        nn.init.zeros_(self.head.bias)

    def features(self, x: Tensor) -> Tensor:
        """Return the convolutions' output, flattened to (batch, feature maps x time steps)."""
        return self.front(x).flatten(1)

    def constrain(self) -> None:
        """Limit the L2 norm of each spatial filter, and of each row of the last layer's weights.

        Weights whose norm exceeds its limit are scaled down.
        """
        spatial_limit, head_limit = self.max_norms
        limit_norm(self.front.stem.spatial.weight, spatial_limit)
        limit_norm(self.head.weight, head_limit)

    @property
    def cam_layer(self) -> nn.Module:
        """The convolutional blocks, whose output Grad-CAM reads."""
        return self.front
