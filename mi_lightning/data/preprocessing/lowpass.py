"""The `lowpass` preprocessing step removes high frequencies, such as much of the muscle noise."""

from mi_lightning.config.section import Positive
from mi_lightning.data.preprocessing.filters import Filter, Order, butterworth


class Lowpass(Filter):
    """Butterworth low-pass at `high` Hz.

    Args:
        sfreq: The sampling rate in Hz.
        high: The cut-off in Hz. Frequencies above it are removed.
        order: The filter's order. A higher order gives a steeper edge.
        causal: Whether to filter only forwards, as live decoding must.
    """

    def __init__(
        self, sfreq: float, high: Positive = 40.0, order: Order = 4, causal: bool = False
    ) -> None:
        super().__init__(butterworth("lowpass", [high], order, sfreq), sfreq, causal)
