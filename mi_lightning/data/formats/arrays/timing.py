"""A variable with each sample's time."""

import numpy as np
import pandas as pd

from mi_lightning.data.formats import clock
from mi_lightning.data.formats.arrays.roles import Part, is_numeric
from mi_lightning.data.formats.content import Content


def add_clock(part: Part, content: Content) -> None:
    for name, values in part.candidates("time"):
        fits = values.shape == content.signal.shape[-1:] and is_numeric(values)
        if fits and np.isfinite(values).all() and values[-1] > values[0]:
            part.take("time", name, content)
            content.clock = values.astype(float)
            add_rate_of_clock(part, content)
            return


def add_rate_of_clock(part: Part, content: Content) -> None:
    if content.clock is None or content.sfreq or part.config.sfreq:
        return
    name = part.taken["time"]
    times = clock.seconds(pd.Series(content.clock, name=name))
    if times is not None and (sfreq := clock.rate(times)):
        content.sfreq, content.rate_is_measured = sfreq, True
        content.notes.append(f"the rate, {sfreq:g} Hz, is measured from '{name}'.")
