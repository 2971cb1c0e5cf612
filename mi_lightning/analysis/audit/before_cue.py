"""Can the label be told from the signal before the cue?"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.duplicates import cue_spans
from mi_lightning.analysis.audit.features import SLOW, Features, keeps_drift, measure
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.analysis.audit.probes import examine
from mi_lightning.data.load import load
from mi_lightning.errors import UserError

# The span is cut from the unfiltered signal, and ends early in case the files were filtered.
STARTS, END = (-1.25, -1.0, -0.75, -0.5), -0.2
AFTER_PREVIOUS = 0.5  # seconds between the end of the previous trial and the span
CLEAR = 0.5  # seconds after the cue, by when a filter has forgotten most of that span
_CUE = ["subject", "session", "run", "onset"]


@dataclass(frozen=True)
class Baseline:
    start: float
    features: Features
    kept: np.ndarray  # the units that have one


def read_baseline(design: Design) -> Baseline | Finding:
    """The longest span that most trials have clear, or why there is none."""
    rest, is_cued = _rest(design), _is_cued(design)
    starts = [start for start in STARTS if np.mean(rest[is_cued] >= AFTER_PREVIOUS - start) > 0.5]
    if not starts:
        return Finding(None, "Each trial follows the last too closely to leave a clear span.")
    for start in starts:
        span = {"tmin": start, "tmax": END, "window": None, "stride": None, "rest": None}
        try:
            trials = load(design.config.data.model_copy(update=span))
        except UserError:
            continue
        if not design.came_cut:
            units = design.units[_CUE].drop_duplicates(keep=False).reset_index()
            unit_of = trials.table[_CUE].merge(units, "left")["index"].fillna(-1).to_numpy(int)
        elif np.array_equal(trials.y[_firsts(trials.table)], design.units["y"]):
            unit_of = np.full(len(trials.y), -1)
            unit_of[_firsts(trials.table)] = design.units.index
        else:
            return Finding(None, "Some trials have missing samples, in or before their span.")
        kept = np.isin(design.units.index, unit_of) & (rest >= AFTER_PREVIOUS - start)
        if kept.any():
            return Baseline(start, measure(trials.x, trials.sfreq, unit_of, len(kept)), kept)
    held = "The trials came cut" if design.came_cut else "A recording starts at its only cue"
    return Finding(None, f"{held}, with too little signal before the cue.")


def check_before_cue(design: Design, baseline: Baseline | Finding) -> Finding:
    if isinstance(baseline, Finding):
        return baseline
    parts = [power for band, power in baseline.features.power.items() if band != SLOW]
    # A zero-phase high-pass smears the slow waves after a cue backwards, by seconds.
    if keeps_drift(design.trials.x, design.trials.sfreq) or not parts:
        parts.append(baseline.features.slow)
    what = f"The signal from {-baseline.start:g} to {-END:g} s before the cue"
    finding = examine(design, what, np.concatenate(parts, 2), design.trials.channels, baseline.kept)
    if n_left := (~baseline.kept & _is_cued(design)).sum():
        finding = finding.followed_by(f"That leaves out {n_left} trial(s) with no clear span.")
    if not finding.flagged:
        return finding
    finding = finding.followed_by(
        "The subject knew the class early, the markers are late, or the previous trial lingers and "
        "its class tells the next. Whatever lasts into the trial has no cure but a new recording."
    )
    data = design.config.data
    end = data.tmax or data.tmin + design.trials.x.shape[-1] / design.trials.sfreq
    if data.tmin < CLEAR and end - CLEAR >= (data.window or CLEAR):
        return finding.advising("Keep that span from the decoder:", [f"data.tmin={CLEAR:g}"])
    return finding


def _firsts(table: pd.DataFrame) -> np.ndarray:
    return np.flatnonzero(~table.duplicated(["group", "label"]))


def _is_cued(design: Design) -> np.ndarray:
    """A mask of the units, without those that `data.rest` cut from between the trials."""
    is_rest = design.units["label"] == design.config.data.rest
    return ~(is_rest & design.units.duplicated("group")).to_numpy()


def _rest(design: Design) -> np.ndarray:
    """For each unit, the seconds from the end of the previous trial to its cue."""
    spans = cue_spans(design)
    ends = spans["end"].groupby(design.unit_of[spans.index]).max()
    units = design.units.assign(end=ends.where(_is_cued(design)[ends.index], -np.inf))
    units = units.sort_values("onset")
    previous = units.groupby("take")["end"].cummax().groupby(units["take"]).shift()
    return (units["onset"] - previous).sort_index().fillna(np.inf).to_numpy()
