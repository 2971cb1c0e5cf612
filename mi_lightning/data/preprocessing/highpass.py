from mi_lightning.config.section import Positive
from mi_lightning.data.preprocessing.filters import Filter, Order, butterworth


class Highpass(Filter):
    """Butterworth high-pass at `low` Hz."""

    def __init__(
        self, sfreq: float, low: Positive = 4.0, order: Order = 4, causal: bool = False
    ) -> None:
        super().__init__(butterworth("highpass", [low], order, sfreq), sfreq, causal)
