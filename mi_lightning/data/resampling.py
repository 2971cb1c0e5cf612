"""Change the sampling rate of a signal, for recordings and for a decoder's input."""

from fractions import Fraction

import numpy as np
from scipy import signal as dsp

_MAX_DENOMINATOR = 20_000  # of the ratio of the two rates; the filter's length grows with it


def resample(x: np.ndarray, sfreq: float, target: float) -> np.ndarray:
    """Resample a signal with a polyphase filter.

    Args:
        x: The signal, (..., time).
        sfreq: Its sampling rate in Hz.
        target: The new sampling rate in Hz.

    Returns:
        The resampled signal, or `x` itself if the two rates are equal.
    """
    if target == sfreq:
        return x
    up, down = Fraction(target / sfreq).limit_denominator(_MAX_DENOMINATOR).as_integer_ratio()
    # The polyphase filter's gain differs a little between neighbouring output samples. That would
    # turn a constant (DC) offset into an oscillation. So the offset is removed first, and added
    # back afterwards.
    offset = x.mean(axis=-1, keepdims=True, dtype=np.float64)
    return dsp.resample_poly(x - offset, up, down, axis=-1, padtype="edge") + offset
