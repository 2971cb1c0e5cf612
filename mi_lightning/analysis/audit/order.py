"""Checks whether the recording run or the position in time alone predicts the class.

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
    "No split avoids this, because none separates the class from time. Record the classes in "
    "random order within each run."
)


@dataclass(frozen=True)
class _ProbeTest:
    """The permutation test of one probe of time.

    Attributes:
        description: What the probe knew, worded as the subject of a sentence.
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
            "Each run holds one class, and the runs are listed class by class, so their order in "
            "time is unknown. If they were also recorded class by class, a decoder can score from "
            "drift alone, and no split avoids that.",
            caution=True,
        )
    if not design.splits:
        return Finding(None, "No fold has trials both to train on and to test, other than copies.")
    sessions = design.strata_of_originals(units["session_index"].to_numpy())
    if not can_be_shuffled(units["y"].to_numpy(), sessions):
        n_units = design.originals.sum()
        return Finding(None, f"{n_units} independent trials or blocks are too few for a test.")
    labellings = shuffled(units["y"].to_numpy(), sessions)
    test = _strongest_test(design, labellings)
    outcome = test.outcome
    sentence = f"{test.description} alone scores {outcome.evidence}."
    finding = Finding(outcome.flagged, sentence, metrics=outcome.metrics, subjects=outcome.subjects)
    if outcome.flagged:
        return _with_suggested_split(finding, design, labellings)
    caution = _with_doubt(finding, outcome, design, labellings)
    if caution:
        return replace(caution, caution=True)
    if outcome.metrics["p"] <= ALPHA:
        finding = finding.followed_by("That is more than chance, but too little to matter.")
    if design.is_pre_cut and units["run_index"].nunique() == units["session_index"].nunique():
        return Finding(
            None,
            "The files hold trials that are already cut, and name no runs. Their order in the "
            "files does not predict the class, but they may have been shuffled after recording.",
        )
    if design.is_pre_cut:
        return finding.followed_by(
            "The files hold trials that are already cut, so their order within a run is uncertain."
        )
    return finding


def _with_suggested_split(finding: Finding, design: Design, labellings: np.ndarray) -> Finding:
    """Explain a flagged finding, and suggest a split under which time predicts nothing."""
    finding = finding.followed_by("A decoder can score by recognising when a trial was recorded.")
    if design.is_pre_cut:
        finding = finding.followed_by(
            "(The files hold trials that are already cut. They are assumed to be in order of time.)"
        )
    for overrides, other in design.alternative_splits("by_block", "chronological"):
        if _is_clear_of_time(other, labellings):
            return finding.with_advice("To hold out whole blocks of time, train with:", overrides)
    return finding.followed_by(_NO_SPLIT_HELPS)


def _is_clear_of_time(design: Design, labellings: np.ndarray) -> bool:
    """Return whether, with these folds, no probe of time is flagged or far above chance."""
    if not design.splits:
        return False
    outcome = _strongest_test(design, labellings).outcome
    return not outcome.flagged and not outcome.above_chance


def _with_doubt(
    finding: Finding, outcome: PermutationResult, design: Design, labellings: np.ndarray
) -> Finding | None:
    """Return the finding with the reason why a doubt remains, or None if there is no doubt."""
    if outcome.above_chance:
        return finding.followed_by(
            "A doubt remains, because the score is far above chance in some subjects."
        )
    if _tests_runs_that_lack_classes(design):
        finding = finding.followed_by(
            "A doubt remains, because the runs hold different classes. A held-out run can resemble "
            "neighbouring runs of other classes, so the decoder's score may be too low, even below "
            "chance."
        )
        if getattr(design.config.protocol, "split", None) != "by_block":
            for overrides, other in design.alternative_splits("by_block"):
                if _is_clear_of_time(other, labellings):
                    return finding.with_advice("To reduce this bias, train with:", overrides)
        return finding
    if _comes_in_blocks(design, labellings):
        return finding.followed_by(
            "A doubt remains, because the classes come in blocks. With these folds, time does not "
            "predict the class, but a drift can still move the score up or down."
        )
    return None


def _strongest_test(design: Design, labellings: np.ndarray) -> _ProbeTest:
    """Test every probe of time, and return the test to report.

    That is the best-scoring flagged probe, or else the best one far above chance, or else the
    first.
    """
    y = design.units["y"].to_numpy()
    # A probe that is always right and certain would have this margin.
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
    """Score each probe of time that suits the design.

    Returns:
        For each probe: what it knows, in words; its scores; and the smallest effect that matters,
        as a fraction of the way from chance to certainty.
    """
    units, splits = design.units, design.splits
    session = units["session_index"].to_numpy()
    probes = []
    if any(session[test[0]] in session[train] for train, test in splits):
        nearest_run = partial(time_probes.neighbours, design, True)
        nearest_trials = partial(time_probes.neighbours, design, False)
        # A majority vote would be biased against the class that was taken out of the run for
        # testing. So one voter is drawn at random.
        run = score(design, splits, nearest_run, labellings, random_voter=True)
        trials = score(design, splits, nearest_trials, labellings, random_voter=True)
        both = replace(
            run,
            margin=(run.margin + trials.margin) / 2,
            accuracy=np.maximum(run.accuracy, trials.accuracy),
        )
        probes.append(("The class of the nearest training trials", both, MIN_EFFECT))
    spans = {"session_index": "The position within the session"}
    if units["run_index"].nunique() > units["session_index"].nunique():
        spans["run_index"] = "The position within the run"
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
    """Return whether a class follows itself far more often than it does in shuffled labels."""
    units = design.units[design.originals].sort_values(["session_index", "order_in_session"])
    rows, session = units.index.to_numpy(), units["session_index"].to_numpy()
    is_repeat = labellings[rows[1:]] == labellings[rows[:-1]]
    repeats = is_repeat[session[1:] == session[:-1]].mean(0)  # This has a rate per labelling.
    shuffled_mean = repeats[1:].mean()
    is_significant = np.mean(repeats >= repeats[0]) <= ALPHA / 2
    is_large = repeats[0] - shuffled_mean >= MIN_NEAR_EFFECT * (1 - shuffled_mean)
    return bool(is_significant and is_large)


def _listed_by_class(design: Design) -> bool:
    """Return whether each run holds one class, and the runs are listed class by class.

    Files that are named after their class look like this, so their true order is unknown. It is
    False if a fold divides a run, because that leaks the class whatever the order is.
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
    """Return whether folds hold out runs within a session, and most runs lack some class."""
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
    # A run with too few trials to hold every class does not count.
    sizes = np.bincount(run_index[design.unit_of])[run_index]
    return bool((lacking & (sizes > in_session)).mean() > 0.5)
