"""The `highpass` step removes offsets, drift and other slow activity."""

from mi_lightning.config.section import Positive
from mi_lightning.data.preprocessing.filters import Filter, Order, butterworth


class Highpass(Filter):
    """Butterworth high-pass at `low` Hz.

    Args:
        sfreq: The sampling rate in Hz.
        low: The cut-off in Hz. Frequencies below it are removed.
        order: The filter's order. A higher order gives a steeper edge.
        causal: Whether to filter only forwards, as live decoding must.
    """

    def __init__(
        self, sfreq: float, low: Positive = 4.0, order: Order = 4, causal: bool = False
    ) -> None:
        super().__init__(butterworth("highpass", [low], order, sfreq), sfreq, causal)
