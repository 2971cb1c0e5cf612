"""Can the label be told from the run or the position in time alone?"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mi_lightning.analysis.audit import time_probes
from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.analysis.audit.shuffling import (
    ALPHA,
    LEAST,
    Outcome,
    Scores,
    can_be_shuffled,
    judge,
    score,
    shuffled,
)

NEAR = 2.5  # trials on either side, which is near enough for blocks of four to show
WIDE = 1 / 3  # of a run or session on either side, which shows a class that slowly gets commoner
# A sequence that is random but repeated has short stretches of one class, so those must tell more.
LEAST_NEAR = 0.3
_NO_SPLIT = (
    "No split cures that, since none separates the class from time. Record the classes in random "
    "order within each run."
)


@dataclass(frozen=True)
class _Test:
    clue: str  # what the probe knew, as the subject of a sentence
    outcome: Outcome


def check_order(design: Design) -> Finding:
    units = design.units
    if _listed_by_class(design):
        return Finding(
            None,
            "Each run holds one class, and the runs are listed class by class, so their order in "
            "time is unknown. If they were recorded like that, drift tells the label, and no split "
            "cures it.",
            caution=True,
        )
    if not design.splits:
        return Finding(None, "No fold has trials both to train on and to test, other than copies.")
    sessions = design.strata_of_originals(units["sitting"].to_numpy())
    if not can_be_shuffled(units["y"].to_numpy(), sessions):
        n_units = design.originals.sum()
        return Finding(None, f"{n_units} independent trials or blocks are too few for a test.")
    labellings = shuffled(units["y"].to_numpy(), sessions)
    test = _most_telling_test(design, labellings)
    outcome = test.outcome
    told = f"{test.clue} alone scores {outcome.evidence}."
    finding = Finding(outcome.flagged, told, figures=outcome.figures, subjects=outcome.subjects)
    if outcome.flagged:
        return _with_cure(finding, design, labellings)
    caution = _caution(finding, outcome, design, labellings)
    if caution:
        return replace(caution, caution=True)
    if outcome.figures["p"] <= ALPHA:
        finding = finding.followed_by("That is more than chance, but too little to matter.")
    if design.came_cut and units["take"].nunique() == units["sitting"].nunique():
        return Finding(
            None,
            "The trials came cut and name no runs. Their order in the files does not tell the "
            "label, but they may have been shuffled.",
        )
    if design.came_cut:
        return finding.followed_by(
            "The trials came cut, so their order within a run is not certain."
        )
    return finding


def _with_cure(finding: Finding, design: Design, labellings: np.ndarray) -> Finding:
    """A split is advised only if time no longer tells the class under it."""
    finding = finding.followed_by("A decoder can score by recognising when a trial was recorded.")
    if design.came_cut:
        finding = finding.followed_by(
            "(The trials came cut, and are taken to be in order of time.)"
        )
    for cure, other in design.with_splits("by_block", "chronological"):
        if _is_clear_of_time(other, labellings):
            return finding.advising("Hold out whole blocks of time:", cure)
    return finding.followed_by(_NO_SPLIT)


def _is_clear_of_time(design: Design, labellings: np.ndarray) -> bool:
    if not design.splits:
        return False
    outcome = _most_telling_test(design, labellings).outcome
    return not outcome.flagged and not outcome.above_chance


def _caution(
    finding: Finding, outcome: Outcome, design: Design, labellings: np.ndarray
) -> Finding | None:
    """Why an order that is not flagged is no pass either, if it is not."""
    if outcome.above_chance:
        return finding.followed_by("That is no pass: it is far above chance in some subjects.")
    if _tests_runs_that_lack_classes(design):
        finding = finding.followed_by(
            "That is no pass: the runs hold different classes, so a held-out run can resemble "
            "neighbours of other classes, and scores err towards chance and below."
        )
        if getattr(design.config.protocol, "split", None) != "by_block":
            for cure, other in design.with_splits("by_block"):
                if _is_clear_of_time(other, labellings):
                    return finding.advising("To err less:", cure)
        return finding
    if _comes_in_blocks(design, labellings):
        return finding.followed_by(
            "That is no pass: the classes come in blocks. These folds keep time from telling the "
            "class, but a drift can still move the score up or down."
        )
    return None


def _most_telling_test(design: Design, labellings: np.ndarray) -> _Test:
    """Of all the probes: a flagged one, or else one far above chance, or else the first."""
    y = design.units["y"].to_numpy()
    room = 1 - np.square(np.bincount(y) / len(y)).sum()  # the margin of a probe that is certain
    probes = _score_probes(design, labellings)
    tests = []
    for clue, scores, least in probes:
        rivals = [other for _, other, _ in probes if other is not scores]
        tests.append(_Test(clue, judge(scores, least * room, rivals)))
    flagged = [test for test in tests if test.outcome.flagged]
    telling = flagged or [test for test in tests if test.outcome.above_chance]
    if not telling:
        return tests[0]
    best = max(telling, key=lambda test: test.outcome.figures["score"])
    # Another probe may be the one that finds some subject.
    subjects = dict(best.outcome.subjects)
    for test in flagged:
        for name, own in test.outcome.subjects.items():
            if own["flagged"] and not subjects[name]["flagged"]:
                subjects[name] = own
    return _Test(best.clue, replace(best.outcome, subjects=subjects))


def _score_probes(design: Design, labellings: np.ndarray) -> list[tuple[str, Scores, float]]:
    """Each probe that suits the design: its clue, its scores, and the least margin that matters."""
    units, splits = design.units, design.splits
    session = units["sitting"].to_numpy()
    probes = []
    if any(session[test[0]] in session[train] for train, test in splits):
        # By lot, since a run's majority is against whichever class was taken out of it for testing.
        run, trials = (
            score(design, splits, partial(time_probes.neighbours, design, whole), labellings, True)
            for whole in (True, False)
        )
        margin, accuracy = (
            (run.margin + trials.margin) / 2,
            np.maximum(run.accuracy, trials.accuracy),
        )
        both = replace(run, margin=margin, accuracy=accuracy)
        probes.append(("The class of the nearest training trials", both, LEAST))
    spans = {"sitting": "The position within the session"}
    if units["take"].nunique() > units["sitting"].nunique():
        spans["take"] = "The position within the run"
    for column, clue in spans.items():
        places = units.groupby(column)["place"]
        length = places.transform("size").to_numpy()
        position = (places.rank().to_numpy() - 0.5) / length
        reaches = {LEAST: np.maximum(WIDE * length, NEAR), LEAST_NEAR: np.full(len(units), NEAR)}
        for least, reach in reaches.items():
            probe = partial(time_probes.same_position, position, length, reach)
            probes.append((clue, score(design, splits, probe, labellings), least))
    return probes


def _comes_in_blocks(design: Design, labellings: np.ndarray) -> bool:
    """Whether a unit has the class of the one before it far more often than after a shuffle."""
    units = design.units[design.originals].sort_values(["sitting", "place"])
    rows, session = units.index.to_numpy(), units["sitting"].to_numpy()
    repeats = (labellings[rows[1:]] == labellings[rows[:-1]])[session[1:] == session[:-1]].mean(0)
    usual = repeats[1:].mean()
    is_significant = np.mean(repeats >= repeats[0]) <= ALPHA / 2
    return bool(is_significant and repeats[0] - usual >= LEAST_NEAR * (1 - usual))


def _listed_by_class(design: Design) -> bool:
    """As files named after their class are. Folds that divide a run leak whatever the order."""
    units, take = design.units, design.units["take"].to_numpy()
    if (units.groupby("take")["y"].nunique() > 1).any():
        return False
    if any(np.isin(take[test], take[train]).any() for train, test in design.splits):
        return False
    sessions = units.sort_values("take").groupby("sitting")["y"]
    return all(y.diff().ne(0).sum() == y.nunique() for _, y in sessions)


def _tests_runs_that_lack_classes(design: Design) -> bool:
    """Held-out runs of a session that also trains, where a class is missing by design."""
    units = design.units
    take, sitting = units["take"].to_numpy(), units["sitting"].to_numpy()
    if not any(
        sitting[test[0]] in sitting[train] and not np.isin(take[test], take[train]).all()
        for train, test in design.splits
    ):
        return False
    in_session = units.groupby("sitting")["y"].transform("nunique")
    lacking = units.groupby("take")["y"].transform("nunique") < in_session
    # A run of one short trial lacks classes too, but says nothing by it.
    sizes = np.bincount(take[design.unit_of])[take]
    return bool((lacking & (sizes > in_session)).mean() > 0.5)
