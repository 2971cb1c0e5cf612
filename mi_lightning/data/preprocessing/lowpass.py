from mi_lightning.config.section import Positive
from mi_lightning.data.preprocessing.filters import Filter, Order, butterworth


class Lowpass(Filter):
    """Butterworth low-pass at `high` Hz."""

    def __init__(
        self, sfreq: float, high: Positive = 40.0, order: Order = 4, causal: bool = False
    ) -> None:
        super().__init__(butterworth("lowpass", [high], order, sfreq), sfreq, causal)
