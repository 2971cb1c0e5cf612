"""Checks whether a trial's class can be predicted from only when, or in which EEG run, it came.

If it does, a decoder can score by recognising slow drift in the signal, without any imagery.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mi_lightning.analysis.audit import time_probes
from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.analysis.audit.shuffling import (
    ALPHA,
    MIN_EFFECT,
    PermutationResult,
    ProbeScores,
    can_be_shuffled,
    permutation_test,
    score,
    shuffled,
)

# The near probe looks this many trials to either side, which is close enough to see blocks of four.
NEAR_TRIALS = 2.5
# The wide probe looks this fraction of a run or session to either side. It sees a class that slowly
# becomes more common.
WIDE_FRACTION = 1 / 3
# Even a random sequence has short stretches of one class, and labs often repeat one sequence. So
# the near probe needs a larger effect than the others before it is flagged.
MIN_NEAR_EFFECT = 0.3
_NO_SPLIT_HELPS = (
    "No split avoids this confound, because the time of recording predicts the class however the "
    "trials are split. In new recordings, present the classes in random order within each EEG run."
)


@dataclass(frozen=True)
class _ProbeTest:
    """A permutation test of whether a trial's class can be predicted from when it was recorded.

    The simple classifier that makes this prediction is called a probe.

    Attributes:
        description: What the probe uses, such as "The position within the session". It starts a
            sentence in the report.
        outcome: The result of the test.
    """

    description: str
    outcome: PermutationResult


def check_order(design: Design) -> Finding:
    """Check whether the time at which a test trial was recorded predicts its class.

    If it does, the finding suggests a split that avoids this, where there is one.
    """
    units = design.units
    if _listed_by_class(design):
        return Finding(
            None,
            "Each EEG run contains only one class, and sorting the EEG runs by name also sorts "
            "them by class. So the names do not show the order of recording. "
            "If the classes were also recorded one after "
            "another, a decoder can predict the class from slow drift in the signal alone. Only a "
            "new recording with the classes in random order avoids that.",
            caution=True,
        )
    if not design.splits:
        return Finding(
            None,
            "The trial order cannot be checked. After duplicate trials are removed, no fold has "
            "both training trials and test trials.",
        )
    sessions = design.strata_of_originals(units["session_index"].to_numpy())
    if not can_be_shuffled(units["y"].to_numpy(), sessions):
        n_units = design.originals.sum()
        return Finding(
            None,
            f"The trial order cannot be checked, because {n_units} independent trials or blocks "
            "are too few for a statistical test.",
        )
    labellings = shuffled(units["y"].to_numpy(), sessions)
    test = _strongest_test(design, labellings)
    outcome = test.outcome
    sentence = (
        f"{test.description} was used to predict each test trial's class, without any EEG. The "
        f"balanced accuracy is {outcome.evidence}."
    )
    finding = Finding(outcome.flagged, sentence, metrics=outcome.metrics, subjects=outcome.subjects)
    if outcome.flagged:
        return _with_suggested_split(finding, design, labellings)
    caution = _with_doubt(finding, outcome, design, labellings)
    if caution:
        return replace(caution, caution=True)
    if outcome.metrics["p"] <= ALPHA:
        finding = finding.followed_by(
            "That score is significantly above chance, but the effect is too small to matter."
        )
    if design.is_pre_cut and units["run_index"].nunique() == units["session_index"].nunique():
        return Finding(
            None,
            "The order of recording is unknown, because the files contain trials that are already "
            "cut, and do not say which EEG run each trial came from. The order of the trials in "
            "the files does not predict the class, but the trials may have been shuffled after "
            "recording.",
        )
    if design.is_pre_cut:
        return finding.followed_by(
            "The files contain trials that are already cut, so the order in which the trials of "
            "an EEG run were recorded is uncertain."
        )
    return finding


def _with_suggested_split(finding: Finding, design: Design, labellings: np.ndarray) -> Finding:
    """Explain a finding that the time of recording predicts the class, and suggest a better split.

    A split is suggested only if, with that split, the time of recording no longer predicts the
    class. `labellings` has a row for each independent trial or block. Its first column is the true
    labels, and the other columns are shuffles of them.
    """
    finding = finding.followed_by(
        "So a decoder can reach a high score without imagery, by recognising from slow drift in "
        "the signal when a trial was recorded."
    )
    if design.is_pre_cut:
        finding = finding.followed_by(
            "(The files contain trials that are already cut. This check assumes that the trials "
            "are stored in the order of recording.)"
        )
    for overrides, other in design.alternative_splits("by_block", "chronological"):
        if _time_predicts_nothing(other, labellings):
            return finding.with_advice(
                "To reserve whole blocks of neighbouring trials for testing, train with:", overrides
            )
    return finding.followed_by(_NO_SPLIT_HELPS)


def _time_predicts_nothing(design: Design, labellings: np.ndarray) -> bool:
    """Return True if, with these folds, the time of recording does not reveal the class.

    The class is predicted from the time in several ways. The result is False if any way is far
    above chance, or is significantly better with the true labels than with shuffled ones.
    `labellings` contains both kinds of labels. The result is also False if no fold can be tested.
    """
    if not design.splits:
        return False
    outcome = _strongest_test(design, labellings).outcome
    return not outcome.flagged and not outcome.above_chance


def _with_doubt(
    finding: Finding, outcome: PermutationResult, design: Design, labellings: np.ndarray
) -> Finding | None:
    """Add a sentence to `finding` if the trial order may still affect the decoder's score.

    This is called when the permutation test (`outcome`) found no confound. The result is None if
    there is no reason for doubt.

    `labellings` has a row for each independent trial or block. Its first column is the true labels,
    and the other columns are shuffles of them.
    """
    if outcome.above_chance:
        return finding.followed_by(
            "A confound is still possible, because that accuracy is far above chance in some "
            "subjects."
        )
    if _tests_runs_that_lack_classes(design):
        finding = finding.followed_by(
            "The order may still affect the decoder's score, because different EEG runs contain "
            "different classes. A test run can resemble the training runs recorded next to it, "
            "which contain other classes. So the decoder's score may be too low, or even below "
            "chance."
        )
        if getattr(design.config.protocol, "split", None) != "by_block":
            for overrides, other in design.alternative_splits("by_block"):
                if _time_predicts_nothing(other, labellings):
                    return finding.with_advice("To reduce this bias, train with:", overrides)
        return finding
    if _comes_in_blocks(design, labellings):
        return finding.followed_by(
            "The order may still affect the decoder's score, because trials of one class were "
            "recorded in blocks. With these folds, the time of recording does not predict the "
            "class, but slow drift in the signal can still raise or lower the score."
        )
    return None


def _strongest_test(design: Design, labellings: np.ndarray) -> _ProbeTest:
    """Test each way of predicting the class from the time of recording, and return one test.

    Each way is called a probe. The result is the most accurate of the probes that found a confound.
    If none found one, it is the most accurate of the probes that are far above chance. Otherwise it
    is the first probe.

    `labellings` has a row for each independent trial or block. Its first column is the true labels,
    and the other columns are shuffles of them.
    """
    y = design.units["y"].to_numpy()
    # This is the largest possible margin over chance, for a probe that is always right and certain.
    max_margin = 1 - np.square(np.bincount(y) / len(y)).sum()
    probes = _score_probes(design, labellings)
    tests = []
    for description, scores, min_effect in probes:
        other_probes = [other for _, other, _ in probes if other is not scores]
        outcome = permutation_test(scores, min_effect * max_margin, other_probes)
        tests.append(_ProbeTest(description, outcome))
    flagged = [test for test in tests if test.outcome.flagged]
    candidates = flagged or [test for test in tests if test.outcome.above_chance]
    if not candidates:
        return tests[0]
    best = max(candidates, key=lambda test: test.outcome.metrics["score"])
    # A subject is flagged if any probe flags it, not only the best probe.
    subjects = dict(best.outcome.subjects)
    for test in flagged:
        for name, subject in test.outcome.subjects.items():
            if subject["flagged"] and not subjects[name]["flagged"]:
                subjects[name] = subject
    return _ProbeTest(best.description, replace(best.outcome, subjects=subjects))


def _score_probes(design: Design, labellings: np.ndarray) -> list[tuple[str, ProbeScores, float]]:
    """Score several simple rules (probes) that predict the class from the time of recording.

    No probe uses the EEG. One probe copies the class of the nearest training trials. It is used
    only if a fold trains and tests within one session. The other probes use a trial's position
    within its session or its EEG run.

    Returns:
        A tuple for each probe, with its description, its scores, and the smallest effect that
        matters. An effect of 0 is chance, and 1 is a prediction that is always right.
    """
    units, splits = design.units, design.splits
    session = units["session_index"].to_numpy()
    probes = []
    if any(session[test[0]] in session[train] for train, test in splits):
        nearest_run = partial(time_probes.neighbours, design, True)
        nearest_trials = partial(time_probes.neighbours, design, False)
        # A majority vote would be biased against the class that was taken out of the run for
        # testing. So one voter is drawn at random.
        run_scores = score(design, splits, nearest_run, labellings, random_voter=True)
        trial_scores = score(design, splits, nearest_trials, labellings, random_voter=True)
        both = replace(
            run_scores,
            margin=(run_scores.margin + trial_scores.margin) / 2,
            accuracy=np.maximum(run_scores.accuracy, trial_scores.accuracy),
        )
        probes.append(
            ("The class of the training trials recorded closest in time", both, MIN_EFFECT)
        )
    spans = {"session_index": "The position within the session"}
    if units["run_index"].nunique() > units["session_index"].nunique():
        spans["run_index"] = "The position within the EEG run"
    for column, description in spans.items():
        places = units.groupby(column)["order_in_session"]
        length = places.transform("size").to_numpy()
        position = (places.rank().to_numpy() - 0.5) / length
        reaches = {
            MIN_EFFECT: np.maximum(WIDE_FRACTION * length, NEAR_TRIALS),
            MIN_NEAR_EFFECT: np.full(len(units), NEAR_TRIALS),
        }
        for min_effect, reach in reaches.items():
            probe = partial(time_probes.same_position, position, length, reach)
            probes.append((description, score(design, splits, probe, labellings), min_effect))
    return probes


def _comes_in_blocks(design: Design, labellings: np.ndarray) -> bool:
    """Return whether consecutive trials share a class far more often than with shuffled labels.

    An example is the sequence AAAABBBB. The first column of `labellings` contains the true labels,
    and the other columns contain shuffles.
    """
    units = design.units[design.originals].sort_values(["session_index", "order_in_session"])
    rows, session = units.index.to_numpy(), units["session_index"].to_numpy()
    is_repeat = labellings[rows[1:]] == labellings[rows[:-1]]
    repeats = is_repeat[session[1:] == session[:-1]].mean(0)  # This has a rate per labelling.
    shuffled_mean = repeats[1:].mean()
    is_significant = np.mean(repeats >= repeats[0]) <= ALPHA / 2
    is_large = repeats[0] - shuffled_mean >= MIN_NEAR_EFFECT * (1 - shuffled_mean)
    return bool(is_significant and is_large)


def _listed_by_class(design: Design) -> bool:
    """Return whether each EEG run contains one class, and the runs are sorted by class.

    An example is the files left_1, left_2, right_1 and right_2. Their names do not show the order
    of recording. The result is False if a fold trains and tests on the same EEG run, because
    knowing the EEG run then reveals the class, whatever the order of recording was.
    """
    units, run_index = design.units, design.units["run_index"].to_numpy()
    if (units.groupby("run_index")["y"].nunique() > 1).any():
        return False
    if any(np.isin(run_index[test], run_index[train]).any() for train, test in design.splits):
        return False
    sessions = units.sort_values("run_index").groupby("session_index")["y"]
    # The classes are listed one by one if there are as many stretches of one class as classes.
    return all(y.diff().ne(0).sum() == y.nunique() for _, y in sessions)


def _tests_runs_that_lack_classes(design: Design) -> bool:
    """Return whether folds test on separate EEG runs of a session, and most runs lack a class.

    For example, the runs of a session alternate between left/right and hands/feet, and a fold tests
    on one run after training on the others.
    """
    units = design.units
    run_index, session_index = units["run_index"].to_numpy(), units["session_index"].to_numpy()
    if not any(
        session_index[test[0]] in session_index[train]
        and not np.isin(run_index[test], run_index[train]).all()
        for train, test in design.splits
    ):
        return False
    in_session = units.groupby("session_index")["y"].transform("nunique")
    lacking = units.groupby("run_index")["y"].transform("nunique") < in_session
    # An EEG run with too few trials to contain every class does not count.
    sizes = np.bincount(run_index[design.unit_of])[run_index]
    return bool((lacking & (sizes > in_session)).mean() > 0.5)
