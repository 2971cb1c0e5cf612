"""What the temporal filters share."""

from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import signal as dsp

from mi_lightning.data.preprocessing.step import Step
from mi_lightning.errors import UserError

Order = Annotated[int, Field(ge=1, le=16)]


class Filter(Step):
    """Second-order sections, run forwards and backwards, or if `causal` only forwards."""

    mixes_channels = False

    def __init__(self, sos: np.ndarray, sfreq: float, causal: bool) -> None:
        self.sos, self.padding, self.causal = sos, round(sfreq), causal

    def transform(self, x: np.ndarray) -> np.ndarray:
        if self.causal:
            return dsp.sosfilt(self.sos, x, zi=settled_state(self.sos, x[..., 0]))[0]
        # A second of mirrored signal lets slow filters settle before the first real sample.
        return dsp.sosfiltfilt(
            self.sos, x, padtype="even", padlen=min(x.shape[-1] - 1, self.padding)
        )


def butterworth(kind: str, edges: list[float], order: int, sfreq: float) -> np.ndarray:
    check_edge(kind, max(edges), sfreq)
    return _designed(kind, tuple(edges), order, sfreq).copy()


@lru_cache(maxsize=64)
def _designed(kind: str, edges: tuple[float, ...], order: int, sfreq: float) -> np.ndarray:
    """Every recording asks for the same filter."""
    return dsp.butter(order, np.squeeze(edges), kind, fs=sfreq, output="sos")


def check_edge(name: str, edge: float, sfreq: float) -> None:
    if edge >= sfreq / 2:
        raise UserError(
            f"The {name} step's {edge:g} Hz must be below {sfreq / 2:g} Hz, half the sampling "
            f"rate. Change it under preprocess.{name}, or choose another preprocess."
        )


def settled_state(sos: np.ndarray, first: np.ndarray) -> np.ndarray:
    """A causal filter's state had the signal always been at `first`, so an offset cannot ring."""
    return np.moveaxis(first[..., None, None] * dsp.sosfilt_zi(sos), -2, 0)
