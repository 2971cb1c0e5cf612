"""This module provides the first two convolutions of ShallowConvNet and EEG Conformer."""

from torch import Tensor, nn

from mi_lightning.models.fast.convolution import merged_temporal_spatial_conv
from mi_lightning.models.fast.switch import use_separate_input_layers


class FilterBank(nn.Module):
    """Filters each EEG channel along time, and then mixes all filtered signals into feature maps.

    Args:
        n_chans: The number of channels.
        filters: The number of temporal filters, which is also the number of output maps.
        kernel: The length of a temporal filter, in samples.
        spatial_bias: Whether the spatial convolution has a bias.
    """

    def __init__(self, n_chans: int, filters: int, kernel: int, spatial_bias: bool) -> None:
        super().__init__()
        self.temporal = nn.Conv2d(1, filters, (1, kernel))
        self.spatial = nn.Conv2d(filters, filters, (n_chans, 1), bias=spatial_bias)

    def forward(self, x: Tensor) -> Tensor:
        """Filter the trials (batch, channel, time) along time, and then mix their channels.

        The result is (batch, filters, time - kernel + 1). The two convolutions run either one after
        the other, or merged into one. Both give the same result. The choice depends on the `layers`
        setting, and on which way is faster for the device and the number of channels of `x`.
        """
        if use_separate_input_layers(x):
            filtered = self.temporal(x[:, None])  # (batch, filter, channel, time)
            return self.spatial(filtered)[:, :, 0]
        return merged_temporal_spatial_conv(x, self.temporal, self.spatial)
