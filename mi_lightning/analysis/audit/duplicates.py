"""Checks whether a fold's training data holds a copy of a test trial, or overlaps a test trial."""

from math import floor

import numpy as np
import pandas as pd

from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.data.cutting import FINGERPRINT_SECONDS, SLACK_SECONDS
from mi_lightning.data.fingerprints import FINGERPRINTS_PER_SET, NO_FINGERPRINT

_MAX_PARTNERS = 20  # A trial is paired with at most this many others that share its fingerprint.


def check_duplicates(design: Design) -> Finding:
    """Count the test trials whose signal also occurs among the training trials of their fold.

    Validation and pre-training trials count as training trials here. This function finds trials
    that overlap in time. Copies must already be listed in `design.copies`.
    """
    (overlaps, gap), copies = _overlaps(design), design.copies
    pairs = np.r_[overlaps, copies]
    leaked, table = leaks(design, pairs), design.trials.table
    tested = np.concatenate([new for _, new in design.first_tests])
    counts = pd.Series(leaked[tested]).groupby(table["subject"].to_numpy()[tested])
    subjects = {
        name: {
            "flagged": bool(is_leaked.any()),
            "n_leaked": int(is_leaked.sum()),
            "n_trials": len(is_leaked),
        }
        for name, is_leaked in counts
    }
    metrics = {"n_leaked": int(leaked.sum()), "n_trials": len(tested)}
    metrics |= {"leaked": table.loc[leaked, ["subject", "session", "trial"]].to_dict("records")}
    if not leaked.any():
        sentence = (
            f"None of the {len(tested)} test trials is a copy of, or overlaps with, a trial that "
            "is used to train or validate its decoder."
        )
        return Finding(False, sentence, metrics=metrics, subjects=subjects)
    has_copies = leaks(design, copies).any()
    sentence = (
        f"{leaked.sum()} of {len(tested)} test trials contain the same signal as a trial that is "
        "used to train or validate their decoder. One such pair is "
        f"{_describe_example(design, copies if has_copies else overlaps)}."
    )
    finding = Finding(True, sentence, metrics=metrics, subjects=subjects)
    if not has_copies:
        # Round down to 0.01 s. The small addition guards against floating-point error.
        tmax = floor(100 * (design.config.data.tmin + gap) + 1e-6) / 100
        if tmax > 0:
            advice = "To end each trial before the next begins, train with:"
            return finding.with_advice(advice, [f"data.tmax={tmax:g}"])
    for overrides, other in design.alternative_splits("by_block", "by_run"):
        if not leaks(other, pairs).any():
            return finding.with_advice(
                "To keep both trials of each pair on the same side of the split, train with:",
                overrides,
            )
    advice = (
        "Remove the repeated trials from your files. If the files contain overlapping windows of "
        "a longer recording, load that uncut recording instead."
    )
    return finding.with_advice(advice, [])


def leaks(design: Design, pairs: np.ndarray) -> np.ndarray:
    """Return a mask of the test trials whose signal also occurs in their fold's training data.

    Validation and pre-training trials count as training data here.

    Args:
        design: The trials and folds.
        pairs: The indices of trials that share signal, as an array with two trials in each row.
    """
    leaked = np.zeros(len(design.unit_of), bool)
    leaked[_pairs_across_split(design, pairs)[:, 0]] = True
    return leaked


def _pairs_across_split(design: Design, pairs: np.ndarray) -> np.ndarray:
    """Return the `pairs` in which one trial is tested by a fold that learns from the other trial.

    A fold learns from its training, validation and pre-training trials. The result has the shape
    (pair, 2), and the test trial comes first in each pair.
    """
    pairs = np.r_[pairs, pairs[:, ::-1]]
    crosses = np.zeros(len(pairs), bool)
    if not len(pairs):
        return pairs
    for fold in design.folds:
        tested, learnt = np.zeros((2, len(design.unit_of)), bool)
        tested[fold.test] = learnt[fold.train] = learnt[fold.val] = learnt[fold.pretrain] = True
        crosses |= tested[pairs[:, 0]] & learnt[pairs[:, 1]]
    return pairs[crosses]


def _describe_example(design: Design, pairs: np.ndarray) -> str:
    """Describe, for a message, the first pair with one test trial and one training trial.

    Each row of `pairs` has the indices of two trials that share signal.
    """
    rows = design.trials.table.iloc[_pairs_across_split(design, pairs)[0]].itertuples()
    return " and ".join(
        f"trial {r.trial} of subject {r.subject}, session {r.session}" for r in rows
    )


def cue_spans(design: Design) -> pd.DataFrame:
    """Return a table with each trial's EEG run (`run_index`), and its `start` and `end`.

    Times are in seconds from the start of the recording. Each window of a trial has its own row.
    Trials that were already cut in the files have no known time, so they are omitted.
    """
    data, trials, table = design.config.data, design.trials, design.trials.table
    seconds = trials.x.shape[-1] / trials.sfreq
    run_index = design.units["run_index"].to_numpy()[design.unit_of]
    # The windows of one trial all have its onset, and each starts one stride after the last.
    n_earlier_windows = table.groupby([run_index, "onset"]).cumcount() if data.window else 0
    start = table["onset"] + data.tmin + n_earlier_windows * (data.stride or seconds)
    return pd.DataFrame({"run_index": run_index, "start": start, "end": start + seconds}).dropna()


def _overlaps(design: Design) -> tuple[np.ndarray, float]:
    """Find the pairs of trials that overlap in time.

    Two trials that always stay on the same side of a split, such as two windows of one trial, are
    ignored.

    Returns:
        An array with two trials' indices in each row, and the shortest time in seconds between the
        two cues of any pair.
    """
    spans = cue_spans(design).sort_values(["run_index", "start"])
    rows, table = spans.index.to_numpy(), design.trials.table
    run_index, start, end = spans.to_numpy().T
    group, onset = table["group"].to_numpy(), table["onset"].to_numpy(float)
    pairs = np.empty((0, 2), np.int64)
    for step in range(1, len(rows)):  # Compare each trial with the one `step` places later.
        overlap = (run_index[step:] == run_index[:-step]) & (
            start[step:] < end[:-step] - SLACK_SECONDS
        )
        if not overlap.any():
            break
        found = np.c_[rows[:-step], rows[step:]][overlap]
        pairs = np.r_[pairs, found[group[found[:, 0]] != group[found[:, 1]]]]
    return pairs, float(np.abs(np.diff(onset[pairs])).min(initial=np.inf))


def exact_copies(design: Design) -> np.ndarray:
    """Find the trials that are exact copies. Each row of the result has two trials' indices.

    Two trials count as copies if they share a fingerprint, which is a hash of a short piece of a
    trial's raw signal.
    """
    assert design.trials.fingerprints is not None
    fingerprints = (
        pd.DataFrame(design.trials.fingerprints[:, :FINGERPRINTS_PER_SET]).stack().droplevel(1)
    )
    fingerprints = fingerprints[fingerprints != NO_FINGERPRINT]
    # All windows of a cue have the same fingerprints, so the nth window is paired only with the nth
    # window of a copy.
    window = fingerprints.groupby(
        [design.unit_of[fingerprints.index], fingerprints.to_numpy()]
    ).cumcount()
    values = (
        fingerprints.groupby([fingerprints.to_numpy(), window.to_numpy()]).ngroup().sort_values()
    )
    rows, values = values.index.to_numpy(), values.to_numpy()
    pairs = np.concatenate(
        [np.c_[rows[:-n], rows[n:]][values[:-n] == values[n:]] for n in range(1, _MAX_PARTNERS + 1)]
    )
    # A fingerprint may come from after its trial's end, in the next trial of the same recording.
    run_index, table = design.units["run_index"].to_numpy()[design.unit_of], design.trials.table
    close = np.abs(np.diff(table["onset"].to_numpy()[pairs])[:, 0]) < FINGERPRINT_SECONDS
    return pairs[~(close & (run_index[pairs[:, 0]] == run_index[pairs[:, 1]]))]
