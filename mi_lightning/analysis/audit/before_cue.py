"""Checks whether the EEG before a trial's cue already predicts the trial's class label."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.duplicates import cue_spans
from mi_lightning.analysis.audit.features import SLOW, ProbeFeatures, compute_features, keeps_drift
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.analysis.audit.probes import run_probe
from mi_lightning.data.load import load
from mi_lightning.errors import UserError

# All times are in seconds. The baseline is cut from the unfiltered signal, from the earliest start
# that fits. It ends before the cue, in case an earlier filter has spread later signal backwards.
BASELINE_STARTS, BASELINE_END = (-1.25, -1.0, -0.75, -0.5), -0.2
MIN_GAP = 0.5  # The baseline starts at least this long after the previous trial ends.
# This long after the cue, a filter's output contains little of the baseline.
SUGGESTED_TMIN = 0.5
_CUE_COLUMNS = ["subject", "session", "run", "onset"]


@dataclass(frozen=True)
class Baseline:
    """The signal shortly before each cue.

    Attributes:
        start: When the baseline starts, in seconds from the cue. This is negative.
        features: The baseline's features, with a row for every unit. A unit is one trial with all
            its windows.
        kept: A mask of the units whose baseline starts at least `MIN_GAP` seconds after the
            previous trial ends.
    """

    start: float
    features: ProbeFeatures
    kept: np.ndarray


def read_baseline(design: Design) -> Baseline | Finding:
    """Load the baseline, which is the signal just before each cue, and compute its features.

    The baseline starts at the earliest of `BASELINE_STARTS` that can be loaded and that, for most
    trials, is at least `MIN_GAP` seconds after the previous trial ends.

    Returns:
        The baseline, or, if there is none, a `Finding` (the result of a check) that says why.
    """
    gaps, is_cued = _gaps_before_cues(design), _is_cued(design)
    starts = [start for start in BASELINE_STARTS if np.mean(gaps[is_cued] >= MIN_GAP - start) > 0.5]
    if not starts:
        return Finding(
            None,
            "The signal before the cue cannot be checked, because each cue comes too soon after "
            "the end of the previous trial.",
        )
    for start in starts:
        span = {"tmin": start, "tmax": BASELINE_END, "window": None, "stride": None, "rest": None}
        try:
            trials = load(design.config.data.model_copy(update=span))
        except UserError:
            continue
        if not design.is_pre_cut:
            units = design.units[_CUE_COLUMNS].drop_duplicates(keep=False).reset_index()
            unit_of = (
                trials.table[_CUE_COLUMNS].merge(units, "left")["index"].fillna(-1).to_numpy(int)
            )
        elif np.array_equal(trials.y[_first_rows(trials.table)], design.units["y"]):
            unit_of = np.full(len(trials.y), -1)
            unit_of[_first_rows(trials.table)] = design.units.index
        else:
            return Finding(
                None,
                "The signal before the cue cannot be checked. Some trials have missing samples "
                "before or after the cue, so the two parts of each trial cannot be matched.",
            )
        kept = np.isin(design.units.index, unit_of) & (gaps >= MIN_GAP - start)
        if kept.any():
            return Baseline(
                start, compute_features(trials.x, trials.sfreq, unit_of, len(kept)), kept
            )
    if design.is_pre_cut:
        reason = "the files contain trials that are already cut"
    else:
        reason = "a recording starts at its only cue"
    return Finding(None, f"There is too little signal before the cue to check, because {reason}.")


def check_before_cue(design: Design, baseline: Baseline | Finding) -> Finding:
    """Check whether band power or slow waves just before the cue predict the class.

    Args:
        design: The unfiltered trials and their folds.
        baseline: The features of the signal before each cue. If that signal could not be loaded,
            this is a `Finding` (the result of a check) that says why, and it is returned unchanged.
    """
    if isinstance(baseline, Finding):
        return baseline
    parts = [power for band, power in baseline.features.power.items() if band != SLOW]
    # A zero-phase high-pass smears the slow waves after a cue backwards, by seconds.
    if keeps_drift(design.trials.x, design.trials.sfreq) or not parts:
        parts.append(baseline.features.slow)
    description = f"The signal from {-baseline.start:g} to {-BASELINE_END:g} s before the cue"
    finding = run_probe(
        design, description, np.concatenate(parts, 2), design.trials.channels, baseline.kept
    )
    n_left_out = (~baseline.kept & _is_cued(design)).sum()
    if n_left_out:
        finding = finding.followed_by(
            f"This check skipped {n_left_out} trial(s) that have no usable signal before the cue."
        )
    if not finding.flagged:
        return finding
    finding = finding.followed_by(
        "There are three possible causes. The subject may have known the class before the cue. "
        "The markers may have been stored later than the cues appeared. Or activity may remain "
        "from the previous trial, whose class predicts the next class. If the effect continues "
        "after the cue, only a new recording can remove it."
    )
    data = design.config.data
    end = data.tmax or data.tmin + design.trials.x.shape[-1] / design.trials.sfreq
    if data.tmin < SUGGESTED_TMIN and end - SUGGESTED_TMIN >= (data.window or SUGGESTED_TMIN):
        return finding.with_advice(
            "To start each trial well after the cue, train with:", [f"data.tmin={SUGGESTED_TMIN:g}"]
        )
    return finding


def _first_rows(table: pd.DataFrame) -> np.ndarray:
    """Return the index of each trial's first row in `table`.

    A trial that was cut into windows has a row for each window, all with the same `group` and
    `label`.
    """
    return np.flatnonzero(~table.duplicated(["group", "label"]))


def _is_cued(design: Design) -> np.ndarray:
    """Return True for each trial that has a cue, and False for rest trials added by `data.rest`.

    Those rest trials are cut from the gaps between the other trials, so they have no cue. There is
    one value for each row of `design.units`, in which all the windows of a trial share one row.
    """
    is_rest = design.units["label"] == design.config.data.rest
    return ~(is_rest & design.units.duplicated("group")).to_numpy()


def _gaps_before_cues(design: Design) -> np.ndarray:
    """Return the seconds between the end of the previous trial and each trial's cue.

    There is one value for each row of `design.units`, in which all the windows of a trial share one
    row. The value is infinite for the first trial of an EEG run, and if the time of the cue is
    unknown. Rest trials that `data.rest` added do not count as previous trials.
    """
    spans = cue_spans(design)
    ends = spans["end"].groupby(design.unit_of[spans.index]).max()
    units = design.units.assign(end=ends.where(_is_cued(design)[ends.index], -np.inf))
    units = units.sort_values("onset")
    previous = units.groupby("run_index")["end"].cummax().groupby(units["run_index"]).shift()
    return (units["onset"] - previous).sort_index().fillna(np.inf).to_numpy()
