"""This module defines a small ShallowConvNet that first lowers the sampling rate of the EEG."""

from torch import Tensor

from mi_lightning.config.section import Count, Positive, Rate
from mi_lightning.models.layers.decimation import Decimate
from mi_lightning.models.network import require_length
from mi_lightning.models.shallow import Shallow


class LogPower(Shallow):
    """A narrow ShallowConvNet (Schirrmeister et al. 2017), on a downsampled signal.

    The network first lowers the sampling rate, and then works as `Shallow` does. Its sizes are in
    seconds, so they mean the same at every sampling rate.

    Shapes:
        input       (batch, n_chans, n_times)
        decimate    (batch, n_chans, fewer samples)
        conv        (batch, filters, fewer samples)
        power, log  (batch, filters, windows)
        head        (batch, n_outputs)

    Args:
        n_chans: The number of channels in a trial.
        n_times: The number of samples in a trial.
        n_outputs: The number of classes.
        sfreq: The sampling rate of the trials, in Hz.
        rate: The lowest sampling rate to work at, in Hz. The network first averages groups of
            neighbouring samples. With 80, a trial at 250 Hz is averaged in groups of 3, to 83 Hz.
        filters: The number of temporal filters, and of spatial filters.
        kernel: The length of the temporal filters, in seconds.
        stride: The time between the starts of two power windows, in seconds. A window is two
            strides long. A trial that is shorter than a window becomes one window.
        dropout: The dropout rate before the linear head.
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
        dropout: Rate = 0.5,
    ) -> None:
        decimate = Decimate(sfreq, rate)
        taps = decimate.to_samples(kernel)
        require_length(n_times, (taps + 1) * decimate.factor)
        decimated_length = n_times // decimate.factor
        filtered_length = decimated_length - taps + 1
        stride_samples = min(decimate.to_samples(stride), filtered_length // 2)
        super().__init__(
            n_chans,
            decimated_length,
            n_outputs,
            filters=filters,
            kernel=taps,
            pool=2 * stride_samples,
            stride=stride_samples,
            dropout=dropout,
        )
        self.decimate = decimate

    def features(self, x: Tensor) -> Tensor:
        """Return each filter's log power in each time window, as (batch, filters x windows)."""
        return super().features(self.decimate(x))
