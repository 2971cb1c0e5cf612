"""Checks whether the EEG before a trial's cue already predicts the trial's class label."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mi_lightning.analysis.audit.design import TrialsAndFolds
from mi_lightning.analysis.audit.duplicates import window_times
from mi_lightning.analysis.audit.features import (
    SLOW,
    ProbeFeatures,
    compute_features,
    has_slow_drift,
)
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.analysis.audit.probes import run_probe
from mi_lightning.data.load import load
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError

# All times are in seconds. The baseline is cut from the unfiltered signal, from the earliest start
# that fits. It ends before the cue, in case an earlier filter has spread later signal backwards.
BASELINE_STARTS, BASELINE_END = (-1.25, -1.0, -0.75, -0.5), -0.2
MIN_GAP = 0.5  # The baseline starts at least this long after the previous trial ends.
# This long after the cue, a filter's output contains little of the baseline.
SUGGESTED_TMIN = 0.5
_MIN_TRIAL_SECONDS = 0.5  # The later start is suggested only if this much of a trial remains.
_CUE_COLUMNS = ["subject", "session", "run", "onset"]


@dataclass(frozen=True)
class Baseline:
    """The signal shortly before each cue.

    Attributes:
        start: When the baseline starts, in seconds from the cue. This is negative.
        features: The baseline's features, with a row for every trial.
        is_usable: For each trial, whether its baseline could be loaded, and starts at least
            `MIN_GAP` seconds after the previous trial ends.
    """

    start: float
    features: ProbeFeatures
    is_usable: np.ndarray


def read_baseline(dataset: TrialsAndFolds) -> Baseline | Finding:
    """Load the baseline, which is the signal just before each cue, and compute its features.

    The times in `BASELINE_STARTS` are tried in turn, so the longest baseline comes first. A time is
    skipped unless most baselines would start `MIN_GAP` seconds or more after the previous trial.

    Returns:
        The baseline, or, if there is none, a `Finding` (the result of a check) that says why.
    """
    gap_seconds, has_cue = _gaps_before_cues(dataset), _has_cue(dataset)
    # For each possible start, a mask of the trials that have enough time before their cue.
    has_time_by_start = {start: gap_seconds >= MIN_GAP + abs(start) for start in BASELINE_STARTS}
    starts = []
    for start, has_time in has_time_by_start.items():
        fraction_with_enough_time = has_time[has_cue].mean()
        if fraction_with_enough_time > 0.5:
            starts.append(start)
    if not starts:
        return Finding.cannot_tell(
            "The signal before the cue cannot be checked, because each cue comes too soon after "
            "the end of the previous trial."
        )
    for start in starts:
        # Load one uncut piece before each cue, and no extra rest trials from between the cues.
        span = {"tmin": start, "tmax": BASELINE_END, "window": None, "stride": None, "rest": None}
        try:
            baselines = load(dataset.config.data.model_copy(update=span))
        except UserError:
            continue
        trial_of_baseline = _match_to_trials(baselines, dataset)
        if trial_of_baseline is None:
            return Finding.cannot_tell(
                "The signal before the cue cannot be checked. The audit loads it separately, and "
                "pairs it with the trials by their order. But some trials have missing samples and "
                "were dropped from only one of the two lists, so the order no longer matches."
            )
        n_trials = dataset.n_trials
        is_usable = np.isin(np.arange(n_trials), trial_of_baseline) & has_time_by_start[start]
        if is_usable.any():
            features = compute_features(baselines.x, baselines.sfreq, trial_of_baseline, n_trials)
            return Baseline(start, features, is_usable)
    if dataset.is_already_epoched:
        reason = "the files contain separate trials (epochs), and no continuous recording"
    else:
        reason = "a recording has only one cue, and starts at that cue"
    return Finding.cannot_tell(
        f"There is too little signal before the cue to check, because {reason}."
    )


def _match_to_trials(baselines: Trials, dataset: TrialsAndFolds) -> np.ndarray | None:
    """Return, for each baseline (the signal before a cue), the index of the trial of that cue.

    The index is -1 for a baseline without a trial. The result is None if the baselines cannot be
    matched at all.
    """
    are_cue_times_known = not dataset.is_already_epoched
    if are_cue_times_known:
        cues = dataset.one_row_per_trial[_CUE_COLUMNS].assign(
            trial_index=dataset.one_row_per_trial.index
        )
        # A cue that belongs to several trials is ambiguous, so it matches none.
        cues = cues.drop_duplicates(_CUE_COLUMNS, keep=False)
        matches = baselines.table[_CUE_COLUMNS].merge(cues, how="left")
        return matches["trial_index"].fillna(-1).to_numpy(int)
    # Without cue times, they are matched by order. The sequence of classes must then be the same.
    first_rows = _first_row_of_each_trial(baselines.table)
    if not np.array_equal(baselines.y[first_rows], dataset.one_row_per_trial["y"]):
        return None
    trial_of_baseline = np.full(len(baselines.y), -1)
    trial_of_baseline[first_rows] = dataset.one_row_per_trial.index
    return trial_of_baseline


def check_before_cue(dataset: TrialsAndFolds, baseline: Baseline | Finding) -> Finding:
    """Check whether band power or slow waves just before the cue predict the class.

    A small linear classifier (a probe) is trained and tested on that signal alone.

    Args:
        dataset: The unfiltered trials and their folds.
        baseline: The features of the signal before each cue. If that signal could not be loaded,
            this is a `Finding` (the result of a check) that says why, and it is returned unchanged.
    """
    if isinstance(baseline, Finding):
        return baseline
    power_above_4_hz = [power for band, power in baseline.features.power.items() if band != SLOW]
    parts = list(power_above_4_hz)
    # A zero-phase high-pass filter spreads the slow waves after a cue to the time before it, which
    # would cause a false alarm. So in filtered data, they are used only if there is no other band.
    is_unfiltered = has_slow_drift(dataset.trials.x, dataset.trials.sfreq)
    if is_unfiltered or not power_above_4_hz:
        parts.append(baseline.features.slow)  # These are all the features below 4 Hz.
    description = f"the signal before the cue (from {baseline.start:g} s to {BASELINE_END:g} s)"
    finding = run_probe(
        dataset, description, np.concatenate(parts, 2), dataset.trials.channels, baseline.is_usable
    )
    n_left_out = (~baseline.is_usable & _has_cue(dataset)).sum()
    if n_left_out:
        finding = finding.followed_by(
            f"This check skipped {n_left_out} trial(s) that have no usable signal before the cue."
        )
    if not finding.flagged:
        return finding
    finding = finding.followed_by(
        "There are three possible causes. The subject may have known the class before the cue. "
        "The markers may have been stored later than the cues appeared. Or activity may remain "
        "from the previous trial, whose class predicts the next class. This check cannot "
        "tell whether the difference before the cue lasts into the trial. If it does, only a new "
        "recording can remove the confound."
    )
    data = dataset.config.data
    tmax = data.tmax or data.tmin + dataset.trials.x.shape[-1] / dataset.trials.sfreq
    remaining_seconds = tmax - SUGGESTED_TMIN
    if data.tmin < SUGGESTED_TMIN and remaining_seconds >= (data.window or _MIN_TRIAL_SECONDS):
        return finding.with_advice(
            "To start each trial well after the cue, train with:", [f"data.tmin={SUGGESTED_TMIN:g}"]
        )
    return finding


def _first_row_of_each_trial(table: pd.DataFrame) -> np.ndarray:
    """Return the index of each trial's first row in `table`.

    A trial that was cut into windows has a row for each window, all with the same `group` and
    `label`.
    """
    return np.flatnonzero(~table.duplicated(["group", "label"]))


def _has_cue(dataset: TrialsAndFolds) -> np.ndarray:
    """Return True for each trial that has a cue, and False for rest trials added by `data.rest`.

    The setting `data.rest` is a class name, such as "rest". Trials of that class are cut from the
    gaps between the other trials, so they have no cue.
    """
    trials = dataset.one_row_per_trial
    has_rest_label = trials["label"] == dataset.config.data.rest
    # The column `group` numbers the trials that must stay together in a split. An added rest trial
    # joins the group of the trial before it. A rest trial with its own cue is first in its group.
    is_first_in_group = ~trials.duplicated("group")
    is_added_rest = has_rest_label & ~is_first_in_group
    return ~is_added_rest.to_numpy()


def _gaps_before_cues(dataset: TrialsAndFolds) -> np.ndarray:
    """Return, for each trial, the seconds between the end of the previous trial and its cue.

    The value is infinite for the first trial of an EEG run, and if the time of the cue is unknown.
    """
    # A trial may be cut into several windows. It then ends where its last window ends.
    window_ends = window_times(dataset)["end"]
    trial_indices = dataset.trial_of_window[window_ends.index]
    trial_ends = window_ends.groupby(trial_indices).max()
    # The rest trials that `data.rest` adds have no cue, and do not count as previous trials.
    has_cue = _has_cue(dataset)[trial_ends.index]
    trial_ends[~has_cue] = -np.inf

    trials = dataset.one_row_per_trial.assign(end=trial_ends).sort_values("onset")
    trials["latest_end_so_far"] = trials.groupby("run_index")["end"].cummax()
    previous_end = trials.groupby("run_index")["latest_end_so_far"].shift(1)
    gaps = trials["onset"] - previous_end
    return gaps.sort_index().fillna(np.inf).to_numpy()
