"""Changes the sampling rate, along the last axis."""

from fractions import Fraction

import numpy as np
from scipy import signal as dsp


def resample(x: np.ndarray, sfreq: float, target: float) -> np.ndarray:
    if target == sfreq:
        return x
    ratio = Fraction(target / sfreq).limit_denominator(20_000)
    # The polyphase filter's gain varies a little by phase, which would turn an offset into a tone.
    offset = x.mean(axis=-1, keepdims=True, dtype=np.float64)
    up, down = ratio.as_integer_ratio()
    return dsp.resample_poly(x - offset, up, down, axis=-1, padtype="edge") + offset
