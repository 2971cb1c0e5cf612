"""ShallowConvNet's temporal and spatial convolutions."""

from torch import Tensor, nn

from mi_lightning.models.fast.convolution import merged
from mi_lightning.models.fast.switch import is_literal


class FilterBank(nn.Module):
    """(batch, channel, time) to (batch, filters, time - kernel + 1)."""

    def __init__(self, n_chans: int, filters: int, kernel: int, spatial_bias: bool) -> None:
        super().__init__()
        self.temporal = nn.Conv2d(1, filters, (1, kernel))
        self.spatial = nn.Conv2d(filters, filters, (n_chans, 1), bias=spatial_bias)

    def forward(self, x: Tensor) -> Tensor:
        if is_literal(x):
            return self.spatial(self.temporal(x[:, None]))[:, :, 0]
        return merged(x, self.temporal, self.spatial)
