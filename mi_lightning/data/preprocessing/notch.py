from scipy import signal as dsp

from mi_lightning.config.section import Positive
from mi_lightning.data.preprocessing.filters import Filter, check_edge


class Notch(Filter):
    """Remove mains hum: a band `frequency / quality` Hz wide."""

    def __init__(
        self,
        sfreq: float,
        frequency: Positive = 50.0,
        quality: Positive = 30.0,
        causal: bool = False,
    ) -> None:
        check_edge("notch", frequency, sfreq)
        super().__init__(dsp.tf2sos(*dsp.iirnotch(frequency, quality, fs=sfreq)), sfreq, causal)
