"""This module defines ShallowConvNet, which learns the same kind of features as filter-bank CSP."""

from torch import Tensor, nn

from mi_lightning.config.section import Count, Rate
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.filter_bank import FilterBank
from mi_lightning.models.layers.pooling import NormPool
from mi_lightning.models.network import Network, require_length


class Shallow(Network):
    """ShallowConvNet (Schirrmeister et al. 2017): learned filters and log band power.

    The network filters the trial in time and across the channels. It then squares the result,
    averages it in overlapping windows and takes the logarithm. A linear head reads these log
    powers.

    Shapes:
        input       (batch, n_chans, n_times)
        conv        (batch, filters, n_times - kernel + 1)
        power, log  (batch, filters, steps)
        head        (batch, n_outputs)

        Here, `steps` is (n_times - kernel + 1 - pool) // stride + 1.

    Args:
        n_chans: The number of channels in a trial.
        n_times: The number of samples in a trial.
        n_outputs: The number of classes.
        filters: The number of temporal filters, and of spatial filters.
        kernel: The length of the temporal filters, in samples.
        pool: The length of a mean pooling window, in samples.
        stride: The distance between the starts of two pooling windows, in samples.
        dropout: The dropout rate after the pooling.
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
        # The filtered signal must fill a pooling window, and give batch norm two values.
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
        """Return each filter's log power in each time window, as (batch, filters x windows)."""
        return self.log(self.power(self.conv(x))).flatten(1)

    @property
    def cam_layer(self) -> nn.Module:
        """The layer for Grad-CAM, which shows the times that matter for a prediction.

        This layer takes the logarithm of each filter's mean power in each time window.
        """
        return self.log


class _Log(nn.Module):
    """Takes the logarithm of signal power, as a torch module so that Grad-CAM can read it."""

    def forward(self, x: Tensor) -> Tensor:
        """Return the logarithm of `x`, with a floor that keeps it finite for a flat signal."""
        return x.clamp_min(1e-6).log()
