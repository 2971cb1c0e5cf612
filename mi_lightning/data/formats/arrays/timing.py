"""This module reads each sample's time from a variable, and measures the sampling rate from it."""

import numpy as np
import pandas as pd

from mi_lightning.data.formats import clock
from mi_lightning.data.formats.arrays.roles import ArrayRecording, is_numeric
from mi_lightning.data.formats.content import Content


def add_timestamps(recording: ArrayRecording, content: Content) -> None:
    """Set the time stamps from a time variable with one value for each sample, if there is one.

    Args:
        recording: The signal and its variables.
        content: Its `signal` must be set. It gets `timestamps`, and a rate if none is known.
    """
    for name, values in recording.candidates("time"):
        fits = values.shape == content.signal.shape[-1:] and is_numeric(values)
        if fits and np.isfinite(values).all() and values[-1] > values[0]:
            recording.assign("time", name, content)
            content.timestamps = values.astype(float)
            add_measured_rate(recording, content)
            return


def add_measured_rate(recording: ArrayRecording, content: Content) -> None:
    """Measure the rate from the time stamps, if neither the file nor the config states it.

    Args:
        recording: The signal and its variables. The time variable's name may state its unit.
        content: If it has usable `timestamps`, it gets the rate and a note.
    """
    if content.timestamps is None or content.sfreq or recording.config.sfreq:
        return
    name = recording.assigned["time"]
    seconds = clock.elapsed_seconds(pd.Series(content.timestamps, name=name))
    sfreq = None if seconds is None else clock.estimate_rate(seconds)
    if sfreq:
        content.sfreq, content.rate_is_measured = sfreq, True
        content.notes.append(f"the rate, {sfreq:g} Hz, is measured from '{name}'.")
