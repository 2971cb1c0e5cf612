from torch import Tensor

from mi_lightning.config.section import Count, Positive, Rate
from mi_lightning.models.layers.decimation import Decimate
from mi_lightning.models.network import require_length
from mi_lightning.models.shallow import Shallow


class LogPower(Shallow):
    """A narrow ShallowConvNet (Schirrmeister et al. 2017), sized in seconds, at a lower rate.

    Shapes:
        (batch, n_chans, n_times) -> (batch, filters, steps) -> linear head.

    Args:
        rate: In Hz. The sampling rate is divided by the largest whole number that keeps this.
        filters, kernel: Temporal filters, each with a spatial one, and their length in seconds.
        stride: Seconds between the windows of mean power, which are twice as long. A trial too
            short for that is one window.
        dropout: Before the linear head.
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
        slow = Decimate(sfreq, rate)
        taps, length = slow.samples(kernel), n_times // slow.factor
        require_length(n_times, (taps + 1) * slow.factor)
        step = min(slow.samples(stride), (length - taps + 1) // 2)
        sizes = {"filters": filters, "kernel": taps, "pool": 2 * step, "stride": step}
        super().__init__(n_chans, length, n_outputs, **sizes, dropout=dropout)
        self.decimate = slow

    def features(self, x: Tensor) -> Tensor:
        return super().features(self.decimate(x))
