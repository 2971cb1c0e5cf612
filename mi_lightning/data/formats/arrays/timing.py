"""This module reads the samples' times from an array in a file, and derives the sampling rate."""

import numpy as np
import pandas as pd

from mi_lightning.data.formats import clock
from mi_lightning.data.formats.arrays.roles import ArrayRecording, is_numeric
from mi_lightning.data.formats.content import Content


def add_timestamps(recording: ArrayRecording, content: Content) -> None:
    """Set the time stamps from a time variable with one value for each sample, if there is one.

    Args:
        recording: The signal and its variables.
        content: What has been read from the file so far, which must include the `signal`. This
            function sets `content.timestamps`, and also `content.sfreq` if no sampling rate is
            known.
    """
    for name, values in recording.candidates_for("time"):
        fits = values.shape == content.signal.shape[-1:] and is_numeric(values)
        if fits and np.isfinite(values).all() and values[-1] > values[0]:
            recording.use_variable_for("time", name, content)
            content.timestamps = values.astype(float)
            add_measured_rate(recording, content)
            return


def add_measured_rate(recording: ArrayRecording, content: Content) -> None:
    """Measure the sampling rate from the time stamps, unless the file or `data.sfreq` provides it.

    Args:
        recording: The signal and its variables. The time variable's name may include its unit.
        content: If its `timestamps` are usable, its `sfreq` is set and a note is added.
    """
    if content.timestamps is None or content.sfreq or recording.config.sfreq:
        return
    name = recording.chosen_variables["time"]
    seconds = clock.elapsed_seconds(pd.Series(content.timestamps, name=name))
    sfreq = None if seconds is None else clock.estimate_rate(seconds)
    if sfreq:
        content.sfreq, content.rate_is_measured = sfreq, True
        content.notes.append(
            f"the sampling rate, {sfreq:g} Hz, is measured from the times in '{name}'. If that "
            "rate is wrong, set data.sfreq."
        )
