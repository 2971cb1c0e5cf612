"""Lowers the sampling rate inside a network, so that its cost and sizes follow from seconds."""

from torch import Tensor, nn


class Decimate(nn.Module):
    """Means of neighbouring samples, at the lowest whole fraction of `sfreq` that reaches `rate`.

    A mean is a weak low-pass: the signal should hold little above half of `rate`.
    """

    def __init__(self, sfreq: float, rate: float) -> None:
        super().__init__()
        self.factor = max(int(sfreq // rate), 1)
        self.sfreq = sfreq / self.factor

    def samples(self, seconds: float) -> int:
        return max(round(seconds * self.sfreq), 1)

    def forward(self, x: Tensor) -> Tensor:
        if self.factor == 1:
            return x
        # On a CPU, this is several times as fast as avg_pool1d.
        end = x.shape[-1] // self.factor * self.factor
        first, *others = (x[..., start : end : self.factor] for start in range(self.factor))
        return sum(others, first) / self.factor
