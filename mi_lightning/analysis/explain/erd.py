"""Measures event-related desynchronisation and synchronisation (ERD/ERS).

ERD/ERS is the change in a band's power from a baseline, in per cent. It describes the data, and not
a decoder.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd
from scipy import signal as dsp
from scipy.ndimage import uniform_filter1d

from mi_lightning.config.data import Data
from mi_lightning.data.load import load
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError

BANDS = {"Mu": (8.0, 13.0), "Beta": (13.0, 30.0)}
EARLIEST_TIME = -1.25  # Trials are cut from this many seconds relative to the cue, if possible.
EDGE_SECONDS = 0.25  # This much is dropped at each end, where filtering distorts the power.
BASELINE_END = -0.25  # The baseline ends at this time, unless it would then be too short.
MIN_BASELINE_SECONDS = 0.25
SMOOTHING_SECONDS = 0.25
IMAGERY_ONSET = 0.5  # Imagery begins about this many seconds after the cue.
_FILTER_BATCH = 64  # At most this many trials are filtered at once, to limit the memory.


@dataclass(frozen=True)
class Erd:
    """The change in band power over the course of a trial.

    Attributes:
        change: For each band's title, the change in per cent, of shape (subject, class, channel,
            time).
        times: The time of each sample, in seconds from the cue.
        baseline: The start and the end of the baseline, in seconds from the cue.
        n_trials: The number of trials that were measured.
        classes: The classes that have cues. A rest class cut from the gaps is not among them.
    """

    change: dict[str, np.ndarray]
    times: np.ndarray
    baseline: tuple[float, float]
    n_trials: int
    classes: tuple[str, ...]

    @property
    def during_imagery(self) -> np.ndarray:
        """A mask of the `times` that are after both the baseline and the start of imagery.

        If the trials end before imagery starts, all times after the baseline are selected.
        """
        later = self.times >= max(self.baseline[1], IMAGERY_ONSET)
        return later if later.any() else self.times >= self.baseline[1]


def load_with_baseline(config: Data) -> Trials:
    """Load the data as whole, unfiltered trials, starting before the cue if possible.

    Args:
        config: The run's data settings.
    """
    # `rest` would add trials from the pauses between cues. They have no cue, and so no baseline.
    whole = config.model_copy(update={"window": None, "stride": None, "rest": None})
    try:
        return load(whole.model_copy(update={"tmin": min(config.tmin, EARLIEST_TIME)}))
    except UserError:  # The source has trials that are already cut.
        return load(whole)


def measure_erd(trials: Trials) -> Erd | None:
    """Measure the change in mu and beta power for each subject, class and channel.

    Args:
        trials: Unfiltered trials. The baseline is taken from their beginning.

    Returns:
        The changes, or None if the trials are too short or their sampling rate is too low.
    """
    times = trials.tmin + np.arange(trials.x.shape[2]) / trials.sfreq
    start = trials.tmin + EDGE_SECONDS
    baseline_end = max(start + MIN_BASELINE_SECONDS, BASELINE_END)
    kept = (times >= start) & (times <= times[-1] - EDGE_SECONDS)
    bands = {name: band for name, band in BANDS.items() if band[1] < trials.sfreq / 2}
    if not bands or not (times[kept] >= baseline_end).any():
        return None
    in_baseline = times[kept] < baseline_end
    change = {}
    for name, band in bands.items():
        subjects = trials.table.groupby("subject")
        power = np.stack([_class_power(trials, rows, band) for _, rows in subjects])[..., kept]
        # All classes share one baseline, so that its noise cannot look like a class difference.
        baseline_power = np.nanmean(power[..., in_baseline], axis=(1, 3), keepdims=True)
        baseline_power = np.where(baseline_power > 1e-12, baseline_power, np.nan)  # Flat channels.
        smoothed = uniform_filter1d(power, max(round(SMOOTHING_SECONDS * trials.sfreq), 1))
        change[f"{name}, {band[0]:g}-{band[1]:g} Hz"] = 100 * (smoothed / baseline_power - 1)
    return Erd(change, times[kept], (start, baseline_end), len(trials.y), trials.classes)


def _class_power(trials: Trials, rows: pd.DataFrame, band: tuple[float, float]) -> np.ndarray:
    """Return the mean band power of the trials in `rows`, of shape (class, channel, time).

    The power is NaN for a class that has no trial among them.
    """
    sos = dsp.butter(4, band, "bandpass", fs=trials.sfreq, output="sos")
    power = np.full((len(trials.classes), *trials.x.shape[1:]), np.nan)
    for label, class_rows in rows.groupby("label"):
        n_batches = ceil(len(class_rows) / _FILTER_BATCH)
        total = sum(
            np.square(dsp.sosfiltfilt(sos, trials.x[part], padlen=trials.x.shape[2] - 1)).sum(0)
            for part in np.array_split(class_rows.index.to_numpy(), n_batches)
        )
        power[trials.classes.index(label)] = total / len(class_rows)
    return power
