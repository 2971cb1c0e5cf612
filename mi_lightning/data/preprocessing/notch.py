"""The `notch` preprocessing step removes the interference from power lines."""

from scipy import signal as dsp

from mi_lightning.config.section import Positive
from mi_lightning.data.preprocessing.filters import Filter, check_below_nyquist


class Notch(Filter):
    """Remove mains hum: a band `frequency / quality` Hz wide.

    Args:
        sfreq: The sampling rate in Hz.
        frequency: The frequency of the mains in Hz, which is 50 or 60, depending on the country.
        quality: The filter's quality factor. A higher one removes a narrower band.
        causal: Whether to filter only forwards, as live decoding must.
    """

    def __init__(
        self,
        sfreq: float,
        frequency: Positive = 50.0,
        quality: Positive = 30.0,
        causal: bool = False,
    ) -> None:
        check_below_nyquist("notch", frequency, sfreq)
        numerator, denominator = dsp.iirnotch(frequency, quality, fs=sfreq)
        super().__init__(dsp.tf2sos(numerator, denominator), sfreq, causal)
