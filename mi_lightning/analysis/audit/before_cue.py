"""Checks whether the signal before the cue predicts the class."""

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
SUGGESTED_TMIN = 0.5  # This long after the cue, a filter's output holds little of the baseline.
_CUE_COLUMNS = ["subject", "session", "run", "onset"]


@dataclass(frozen=True)
class Baseline:
    """The signal shortly before each cue.

    Attributes:
        start: When it starts, in seconds from the cue. This is negative.
        features: Its features, with a row for every unit of the design.
        kept: A mask of the units that have a baseline clear of the previous trial.
    """

    start: float
    features: ProbeFeatures
    kept: np.ndarray


def read_baseline(design: Design) -> Baseline | Finding:
    """Load the longest baseline that, for most trials, is clear of the previous trial.

    Returns:
        The baseline, or a "Cannot tell" finding that says why there is none.
    """
    gaps, is_cued = _gaps_before_cues(design), _is_cued(design)
    starts = [start for start in BASELINE_STARTS if np.mean(gaps[is_cued] >= MIN_GAP - start) > 0.5]
    if not starts:
        return Finding(
            None, "The trials follow each other too closely to leave a baseline before the cue."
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
                None, "Some trials have missing samples, either before or after the cue."
            )
        kept = np.isin(design.units.index, unit_of) & (gaps >= MIN_GAP - start)
        if kept.any():
            return Baseline(
                start, compute_features(trials.x, trials.sfreq, unit_of, len(kept)), kept
            )
    if design.is_pre_cut:
        reason = "The files hold trials that are already cut"
    else:
        reason = "A recording starts at its only cue"
    return Finding(None, f"{reason}, so there is too little signal before the cue.")


def check_before_cue(design: Design, baseline: Baseline | Finding) -> Finding:
    """Check whether band power or slow waves in the baseline predict the class.

    Args:
        design: The unfiltered trials and their folds.
        baseline: The result of `read_baseline`. If that is a finding, it is returned as it is.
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
            f"That leaves out {n_left_out} trial(s) with no usable signal before the cue."
        )
    if not finding.flagged:
        return finding
    finding = finding.followed_by(
        "Either the subject knew the class early, or the markers are late, or the previous trial "
        "still shows and its class predicts the next one. If the effect lasts into the trial, only "
        "a new recording can remove it."
    )
    data = design.config.data
    end = data.tmax or data.tmin + design.trials.x.shape[-1] / design.trials.sfreq
    if data.tmin < SUGGESTED_TMIN and end - SUGGESTED_TMIN >= (data.window or SUGGESTED_TMIN):
        return finding.with_advice(
            "To start each trial well after the cue, train with:", [f"data.tmin={SUGGESTED_TMIN:g}"]
        )
    return finding


def _first_rows(table: pd.DataFrame) -> np.ndarray:
    """Return the row of each unit's first trial in a table of trials."""
    return np.flatnonzero(~table.duplicated(["group", "label"]))


def _is_cued(design: Design) -> np.ndarray:
    """Return a mask of the units that have a cue. Those that `data.rest` added have none."""
    is_rest = design.units["label"] == design.config.data.rest
    return ~(is_rest & design.units.duplicated("group")).to_numpy()


def _gaps_before_cues(design: Design) -> np.ndarray:
    """Return, for each unit, the seconds from the end of the previous trial to its cue."""
    spans = cue_spans(design)
    ends = spans["end"].groupby(design.unit_of[spans.index]).max()
    units = design.units.assign(end=ends.where(_is_cued(design)[ends.index], -np.inf))
    units = units.sort_values("onset")
    previous = units.groupby("run_index")["end"].cummax().groupby(units["run_index"]).shift()
    return (units["onset"] - previous).sort_index().fillna(np.inf).to_numpy()
