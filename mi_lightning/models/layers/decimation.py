"""This module lowers the sampling rate inside a network.

A network that starts with it can have its sizes in seconds, and costs about the same at any rate.
"""

from torch import Tensor, nn


class Decimate(nn.Module):
    """Lowers the sampling rate by replacing each group of neighbouring samples with its mean.

    A mean is only a weak low-pass filter. To avoid aliasing, the signal should have little power at
    frequencies above half of `rate`.

    Args:
        sfreq: The input's sampling rate in Hz.
        rate: The lowest allowed sampling rate of the output, in Hz.

    Attributes:
        factor: The number of samples in a group. It is the largest whole number that keeps the
            output at `rate` or above, and at least 1.
        sfreq: The output's sampling rate in Hz.
    """

    def __init__(self, sfreq: float, rate: float) -> None:
        super().__init__()
        # `sfreq` is the input's sampling rate, and `rate` is the lowest allowed output rate.
        self.factor = max(int(sfreq // rate), 1)
        self.sfreq = sfreq / self.factor

    def to_samples(self, seconds: float) -> int:
        """Convert seconds to a number of samples at the output's rate. The minimum is 1 sample."""
        return max(round(seconds * self.sfreq), 1)

    def forward(self, x: Tensor) -> Tensor:
        """Average (batch, channel, time) down to (batch, channel, time // factor)."""
        if self.factor == 1:
            return x
        # On a CPU, adding slices is several times as fast as avg_pool1d.
        end = x.shape[-1] // self.factor * self.factor
        total = x[..., 0 : end : self.factor]
        for start in range(1, self.factor):
            total = total + x[..., start : end : self.factor]
        return total / self.factor
