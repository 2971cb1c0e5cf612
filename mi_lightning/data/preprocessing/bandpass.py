"""The preprocessing step `bandpass` keeps one band of frequencies."""

from mi_lightning.config.section import Positive
from mi_lightning.data.preprocessing.filters import Filter, Order, butterworth
from mi_lightning.errors import UserError


class Bandpass(Filter):
    """Butterworth band-pass from `low` to `high` Hz: by default, the mu and beta bands.

    Args:
        sfreq: The sampling rate in Hz.
        low: The lower cut-off frequency in Hz.
        high: The upper cut-off frequency in Hz.
        order: The filter's order. A higher order gives steeper edges.
        causal: Whether to filter only forwards, as live decoding must.
    """

    def __init__(
        self,
        sfreq: float,
        low: Positive = 8.0,
        high: Positive = 30.0,
        order: Order = 4,
        causal: bool = False,
    ) -> None:
        if low >= high:
            raise UserError(f"preprocess.bandpass: low ({low}) must be below high ({high}).")
        super().__init__(butterworth("bandpass", [low, high], order, sfreq), sfreq, causal)
