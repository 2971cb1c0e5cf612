"""Provide a base class and filter design for the preprocessing steps that filter in time."""

from functools import lru_cache
from typing import Annotated

import numpy as np
import scipy.signal
from pydantic import Field

from mi_lightning.data.preprocessing.step import Step
from mi_lightning.errors import UserError

Order = Annotated[int, Field(ge=1, le=16)]


class Filter(Step):
    """An IIR filter that runs along the time axis of each channel.

    Args:
        sos: The filter's coefficients, as SciPy's second-order sections.
        sfreq: The sampling rate in Hz.
        causal: Whether to filter only forwards. Otherwise the filter runs forwards and backwards,
            which delays nothing but needs later samples.
    """

    mixes_channels = False

    def __init__(self, sos: np.ndarray, sfreq: float, causal: bool) -> None:
        self.sos, self.causal = sos, causal
        # A second of mirrored signal lets a slow filter settle before the first real sample.
        self.padding = round(sfreq)

    def transform(self, x: np.ndarray) -> np.ndarray:
        """Filter each channel of each trial separately."""
        if self.causal:
            state = settled_state(self.sos, first=x[..., 0])
            filtered, _ = scipy.signal.sosfilt(self.sos, x, zi=state)
            return filtered
        padding = min(x.shape[-1] - 1, self.padding)
        return scipy.signal.sosfiltfilt(self.sos, x, padtype="even", padlen=padding)


def butterworth(kind: str, edges: list[float], order: int, sfreq: float) -> np.ndarray:
    """Design a Butterworth filter, and return its second-order sections.

    Args:
        kind: "lowpass", "highpass" or "bandpass".
        edges: The cut-off frequencies in Hz: two for a band-pass, and otherwise one.
        order: The filter's order.
        sfreq: The sampling rate in Hz.

    Raises:
        UserError: If a cut-off frequency is not below half the sampling rate.
    """
    check_below_nyquist(kind, max(edges), sfreq)
    return _cached_butterworth(kind, tuple(edges), order, sfreq).copy()


@lru_cache(maxsize=64)
def _cached_butterworth(
    kind: str, edges: tuple[float, ...], order: int, sfreq: float
) -> np.ndarray:
    """Design the filter only once, because every recording of a data set asks for the same one."""
    return scipy.signal.butter(order, np.squeeze(edges), kind, fs=sfreq, output="sos")


def check_below_nyquist(step_name: str, frequency: float, sfreq: float) -> None:
    """Raise a UserError unless a step's `frequency` is below half of `sfreq`. Both are in Hz."""
    if frequency >= sfreq / 2:
        raise UserError(
            f"The {step_name} step is set to {frequency:g} Hz, but its frequency must be below "
            f"{sfreq / 2:g} Hz, half the sampling rate. Lower that frequency under "
            f"preprocess.{step_name}, or remove the step from preprocess."
        )


def settled_state(sos: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return the state of a causal filter after a long, constant input with the value `first`.

    A filter that starts from zeros would see the signal's offset as a sudden jump, and its first
    outputs would oscillate. Starting from this state avoids that.

    Args:
        sos: The filter's second-order sections.
        first: The first sample of each channel, in an array of any shape.

    Returns:
        The argument `zi` for `scipy.signal.sosfilt`, with the shape (section, *first.shape, 2).
    """
    state_for_input_of_one = scipy.signal.sosfilt_zi(sos)  # (section, 2)
    states = first[..., None, None] * state_for_input_of_one  # (*first.shape, section, 2)
    return np.moveaxis(states, source=-2, destination=0)
