"""Event-related desynchronisation and synchronisation: band power as a change from a baseline."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import signal as dsp
from scipy.ndimage import uniform_filter1d

from mi_lightning.config.data import Data
from mi_lightning.data.load import load
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError

BANDS = {"Mu": (8.0, 13.0), "Beta": (13.0, 30.0)}
EARLIEST = -1.25  # seconds from the cue
EDGE = 0.25  # seconds at each end, where filtering a cut trial distorts its power
SMOOTHING = 0.25
ONSET = 0.5  # imagery takes about this long to start


@dataclass(frozen=True)
class Erd:
    change: dict[str, np.ndarray]  # by band: per cent, (subject, class, channel, time)
    times: np.ndarray
    baseline: tuple[float, float]
    n_trials: int
    classes: tuple[str, ...]  # those that have cues

    @property
    def task(self) -> np.ndarray:
        """Which of `times` count as imagery."""
        later = self.times >= max(self.baseline[1], ONSET)
        return later if later.any() else self.times >= self.baseline[1]


def load_with_baseline(config: Data) -> Trials:
    """Whole, unfiltered trials, from before the cue if the source has that."""
    # A gap between trials has no cue, and so no baseline before one.
    whole = config.model_copy(update={"window": None, "stride": None, "rest": None})
    try:
        return load(whole.model_copy(update={"tmin": min(config.tmin, EARLIEST)}))
    except UserError:  # the trials come already cut
        return load(whole)


def measure_erd(trials: Trials) -> Erd | None:
    """None if the trials are too short, or too coarsely sampled."""
    times = trials.tmin + np.arange(trials.x.shape[2]) / trials.sfreq
    start = trials.tmin + EDGE
    baseline = start, max(start + 0.25, -0.25)
    kept = (times >= start) & (times <= times[-1] - EDGE)
    bands = {name: band for name, band in BANDS.items() if band[1] < trials.sfreq / 2}
    if not bands or not (times[kept] >= baseline[1]).any():
        return None
    change = {}
    for name, band in bands.items():
        power = np.stack(
            [_class_power(trials, rows, band) for _, rows in trials.table.groupby("subject")]
        )[..., kept]
        # One baseline for all classes, so that its noise cannot pass for a difference among them.
        rest = np.nanmean(power[..., times[kept] < baseline[1]], axis=(1, 3), keepdims=True)
        smooth = uniform_filter1d(power, max(round(SMOOTHING * trials.sfreq), 1))
        change[f"{name}, {band[0]:g}-{band[1]:g} Hz"] = 100 * (
            smooth / np.where(rest > 1e-12, rest, np.nan) - 1
        )
    return Erd(change, times[kept], baseline, len(trials.y), trials.classes)


def _class_power(trials: Trials, rows: pd.DataFrame, band: tuple[float, float]) -> np.ndarray:
    sos = dsp.butter(4, band, "bandpass", fs=trials.sfreq, output="sos")
    power = np.full((len(trials.classes), *trials.x.shape[1:]), np.nan)
    for label, own in rows.groupby("label"):
        total = sum(
            np.square(dsp.sosfiltfilt(sos, trials.x[part], padlen=trials.x.shape[2] - 1)).sum(0)
            for part in np.array_split(own.index.to_numpy(), -(-len(own) // 64))
        )
        power[trials.classes.index(label)] = total / len(own)
    return power
