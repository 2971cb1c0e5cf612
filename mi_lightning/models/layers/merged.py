"""ShallowConvNet's temporal and spatial convolutions, evaluated as one."""

from torch import Tensor, nn

from mi_lightning.models.layers.convolution import convolve
from mi_lightning.models.layers.literal import is_literal


class MergedConv(nn.Module):
    """(batch, channel, time) to (batch, filters, time - kernel + 1).

    Nothing stands between the two convolutions, so their kernels multiply into one.
    """

    def __init__(self, n_chans: int, filters: int, kernel: int, spatial_bias: bool) -> None:
        super().__init__()
        self.temporal = nn.Conv2d(1, filters, (1, kernel))
        self.spatial = nn.Conv2d(filters, filters, (n_chans, 1), bias=spatial_bias)

    def forward(self, x: Tensor) -> Tensor:
        if is_literal():
            return self.spatial(self.temporal(x[:, None]))[:, :, 0]
        mix = self.spatial.weight[..., 0]
        kernels = mix.transpose(1, 2) @ self.temporal.weight.flatten(1)
        assert self.temporal.bias is not None
        bias = (mix.sum(2) * self.temporal.bias).sum(1)
        if self.spatial.bias is not None:
            bias = bias + self.spatial.bias
        return convolve(x, kernels, bias)
