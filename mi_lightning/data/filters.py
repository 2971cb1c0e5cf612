"""The preprocessing steps that learn nothing. They work along the last axis of any signal."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from scipy import signal as dsp

from mi_lightning.config.preprocess import FixedStep, Notch, Reference
from mi_lightning.data.names import channel_rows
from mi_lightning.errors import UserError


def apply_steps(
    x: np.ndarray, steps: Sequence[FixedStep], sfreq: float, channels: Sequence[str]
) -> np.ndarray:
    for step in steps:
        if isinstance(step, Reference):
            x = reference_matrix(step, channels) @ x
        elif step.causal:
            sos = design(step, sfreq)
            x = dsp.sosfilt(sos, x, zi=settled_state(sos, x[..., 0]))[0]
        else:
            # A second of mirrored signal lets slow filters settle before the first real sample.
            padding = min(x.shape[-1] - 1, round(sfreq))
            x = dsp.sosfiltfilt(design(step, sfreq), x, padtype="even", padlen=padding)
    return x


def design(step: FixedStep, sfreq: float) -> np.ndarray:
    """A filter's second-order sections."""
    edges = [getattr(step, key) for key in ("low", "high", "frequency") if hasattr(step, key)]
    if max(edges) >= sfreq / 2:
        raise UserError(
            f"The {step.name} step's {max(edges):g} Hz must be below {sfreq / 2:g} Hz, half the "
            f"sampling rate. Change it under preprocess.{step.name}, or choose another preprocess."
        )
    if isinstance(step, Notch):
        return dsp.tf2sos(*dsp.iirnotch(step.frequency, step.quality, fs=sfreq))
    assert not isinstance(step, Reference)
    return dsp.butter(step.order, np.squeeze(edges), step.name, fs=sfreq, output="sos")


def settled_state(sos: np.ndarray, first: np.ndarray) -> np.ndarray:
    """A causal filter's state had the signal always been at `first`, so an offset cannot ring."""
    return np.moveaxis(first[..., None, None] * dsp.sosfilt_zi(sos), -2, 0)


def reference_matrix(step: Reference, channels: Sequence[str]) -> np.ndarray:
    rows = channel_rows(step.channels or channels, channels, "The data to re-reference")
    matrix = np.eye(len(channels))
    matrix[:, rows] -= 1 / len(rows)
    return matrix


def resample(x: np.ndarray, sfreq: float, target: float) -> np.ndarray:
    if target == sfreq:
        return x
    ratio = Fraction(target / sfreq).limit_denominator(20_000)
    # The polyphase filter's gain varies a little by phase, which would turn an offset into a tone.
    offset = x.mean(axis=-1, keepdims=True, dtype=np.float64)
    up, down = ratio.as_integer_ratio()
    return dsp.resample_poly(x - offset, up, down, axis=-1, padtype="edge") + offset
