"""This module defines a very small network that classifies the power of learned filters."""

from torch import Tensor, nn

from mi_lightning.config.section import Count, Positive, Rate
from mi_lightning.models.layers.convolution import Conv
from mi_lightning.models.layers.decimation import Decimate
from mi_lightning.models.layers.dropout import Dropout
from mi_lightning.models.layers.pooling import NormPool
from mi_lightning.models.network import Network, require_length


class BandPower(Network):
    """The mean log power of learned filters, as in filter-bank CSP (Ang et al. 2008).

    Each filter mixes the channels and then filters the mixture in time. The network computes the
    log power in overlapping windows, and averages it over the trial. The average discards the
    timing of the cue, so the same weights work for trials of any length.

    Shapes:
        input              (batch, n_chans, n_times)
        decimate           (batch, n_chans, fewer samples)
        spatial, temporal  (batch, filters, fewer samples)
        power, norm        (batch, filters, windows)
        mean over windows  (batch, filters)
        head               (batch, n_outputs)

    Args:
        n_chans: The number of channels in a trial.
        n_times: The number of samples in a trial.
        n_outputs: The number of classes.
        sfreq: The sampling rate of the trials, in Hz.
        rate: The lowest sampling rate to work at, in Hz. The network first averages groups of
            neighbouring samples. With 80, a trial at 250 Hz is averaged in groups of 3, to 83 Hz.
        filters: The number of spatial filters. Each has a temporal filter of its own.
        kernel: The length of the temporal filters, in seconds.
        stride: The time between the starts of two power windows, in seconds. A window is two
            strides long. The stride is shortened if a trial is too short for two windows.
        dropout: The dropout rate of each window's log power.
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
        taps = self.decimate.to_samples(kernel)
        require_length(n_times, (taps + 2) * self.decimate.factor)
        filtered_length = n_times // self.decimate.factor - taps + 1
        # Two windows overlap by half, so together they are three strides long.
        stride_samples = min(self.decimate.to_samples(stride), filtered_length // 3)
        self.spatial = Conv(n_chans, filters, 1, bias=False)
        self.temporal = Conv(filters, filters, taps, groups=filters, bias=False)
        self.power = NormPool(filters, 2 * stride_samples, stride_samples, "square")
        self.norm = nn.BatchNorm1d(filters)
        self.dropout = Dropout(dropout)
        self.n_features = filters
        self.head = nn.Linear(filters, n_outputs)

    def features(self, x: Tensor) -> Tensor:
        """Return each filter's normalised log power, averaged over time, as (batch, filters)."""
        power = self.power(self.temporal(self.spatial(self.decimate(x))))
        log_power = power.clamp_min(1e-6).log()  # The floor keeps a flat signal's logarithm finite.
        return self.dropout(self.norm(log_power)).mean(2)

    @property
    def cam_layer(self) -> nn.Module:
        """The batch norm of the log power, whose output Grad-CAM reads."""
        return self.norm
