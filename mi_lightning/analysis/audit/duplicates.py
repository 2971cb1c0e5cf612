"""Is a test trial, or a copy or an overlapping window of it, among those its fold learns from?"""

from math import floor

import numpy as np
import pandas as pd

from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.data.cutting import FINGERPRINT_SECONDS, SLACK_SECONDS
from mi_lightning.data.fingerprints import NONE, PER_TRIAL

_MOST_ALIKE = 20  # of the trials that share a fingerprint, each is paired with this many others


def check_duplicates(design: Design) -> Finding:
    """Count the test trials that `design.copies` or an overlap gives away."""
    (overlaps, gap), copies = _overlaps(design), design.copies
    pairs = np.r_[overlaps, copies]
    leaked, table = leaks(design, pairs), design.trials.table
    tested = np.concatenate([new for _, new in design.first_tests])
    counts = pd.Series(leaked[tested]).groupby(table["subject"].to_numpy()[tested])
    subjects = {
        name: {"flagged": bool(own.any()), "n_leaked": int(own.sum()), "n_trials": len(own)}
        for name, own in counts
    }
    figures = {"n_leaked": int(leaked.sum()), "n_trials": len(tested)}
    figures |= {"leaked": table.loc[leaked, ["subject", "session", "trial"]].to_dict("records")}
    if not leaked.any():
        sentence = (
            f"None of the {len(tested)} test trials has a copy or an overlapping window among the "
            "trials that its fold learns from."
        )
        return Finding(False, sentence, figures=figures, subjects=subjects)
    copied = leaks(design, copies).any()
    sentence = (
        f"{leaked.sum()} of {len(tested)} test trials share signal with a trial that their fold "
        f"learns from, such as {_example(design, copies if copied else overlaps)}."
    )
    advice, cure = "Remove the copies. If they are windows, give the whole recordings.", []
    if not copied and (tmax := floor(100 * (design.config.data.tmin + gap) + 1e-6) / 100) > 0:
        advice, cure = "End each trial before the next begins:", [f"data.tmax={tmax:g}"]
    else:
        for overrides, other in design.with_splits("by_block", "by_run"):
            if not leaks(other, pairs).any():
                advice, cure = "Keep such trials together:", overrides
                break
    return Finding(True, sentence, figures=figures, subjects=subjects).advising(advice, cure)


def leaks(design: Design, pairs: np.ndarray) -> np.ndarray:
    """A mask of the trials that some fold tests while it learns from their partner."""
    leaked = np.zeros(len(design.unit_of), bool)
    leaked[_crossing(design, pairs)[:, 0]] = True
    return leaked


def _crossing(design: Design, pairs: np.ndarray) -> np.ndarray:
    pairs = np.r_[pairs, pairs[:, ::-1]]
    crosses = np.zeros(len(pairs), bool)
    for fold in design.folds if len(pairs) else ():
        tested, learnt = np.zeros((2, len(design.unit_of)), bool)
        tested[fold.test] = learnt[fold.train] = learnt[fold.val] = learnt[fold.pretrain] = True
        crosses |= tested[pairs[:, 0]] & learnt[pairs[:, 1]]
    return pairs[crosses]


def _example(design: Design, pairs: np.ndarray) -> str:
    rows = design.trials.table.iloc[_crossing(design, pairs)[0]].itertuples()
    return " and ".join(
        f"trial {r.trial} of subject {r.subject}, session {r.session}" for r in rows
    )


def cue_spans(design: Design) -> pd.DataFrame:
    """For each trial of a continuous recording, its run (`take`) and the seconds that it covers."""
    data, trials, table = design.config.data, design.trials, design.trials.table
    seconds, take = (
        trials.x.shape[-1] / trials.sfreq,
        design.units["take"].to_numpy()[design.unit_of],
    )
    earlier = table.groupby([take, "onset"]).cumcount() * bool(data.window)
    start = table["onset"] + data.tmin + earlier * (data.stride or seconds)
    return pd.DataFrame({"take": take, "start": start, "end": start + seconds}).dropna()


def _overlaps(design: Design) -> tuple[np.ndarray, float]:
    """Pairs of trials of different groups, and the shortest time between their cues."""
    spans = cue_spans(design).sort_values(["take", "start"])
    rows, table = spans.index.to_numpy(), design.trials.table
    take, start, end = spans.to_numpy().T
    group, onset = table["group"].to_numpy(), table["onset"].to_numpy(float)
    pairs = np.empty((0, 2), np.int64)
    for step in range(1, len(rows)):
        meet = (take[step:] == take[:-step]) & (start[step:] < end[:-step] - SLACK_SECONDS)
        if not meet.any():
            break
        found = np.c_[rows[:-step], rows[step:]][meet]
        pairs = np.r_[pairs, found[group[found[:, 0]] != group[found[:, 1]]]]
    return pairs, float(np.abs(np.diff(onset[pairs])).min(initial=np.inf))


def exact_copies(design: Design) -> np.ndarray:
    """The rows of each pair of trials that share a fingerprint, as (pair, 2)."""
    assert design.trials.fingerprints is not None
    marks = pd.DataFrame(design.trials.fingerprints[:, :PER_TRIAL]).stack().droplevel(1)
    marks = marks[marks != NONE]
    # A cue's windows all have its fingerprints, so each is paired with its like in a copy.
    window = marks.groupby([design.unit_of[marks.index], marks.to_numpy()]).cumcount()
    values = marks.groupby([marks.to_numpy(), window.to_numpy()]).ngroup().sort_values()
    rows, values = values.index.to_numpy(), values.to_numpy()
    pairs = np.concatenate(
        [np.c_[rows[:-n], rows[n:]][values[:-n] == values[n:]] for n in range(1, _MOST_ALIKE + 1)]
    )
    # A fingerprint may lie beyond its trial's end, in the next trial of the same recording.
    take, table = design.units["take"].to_numpy()[design.unit_of], design.trials.table
    close = np.abs(np.diff(table["onset"].to_numpy()[pairs])[:, 0]) < FINGERPRINT_SECONDS
    return pairs[~(close & (take[pairs[:, 0]] == take[pairs[:, 1]]))]
