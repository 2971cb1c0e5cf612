"""Can the label be told from the run or the position in time alone?"""

from dataclasses import replace
from functools import partial

import numpy as np

from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.analysis.audit.shuffling import (
    ALPHA,
    Outcome,
    can_be_shuffled,
    judge,
    score,
    shuffled,
)

NEIGHBOURS = 4
REACH = 1 / 3  # of a session, where other sessions train
LEAST = 0.1  # of the way from chance to certainty: with many subjects, far less is significant
_RECORD_AGAIN = "No split cures that: record the classes in random order within each run."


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
    if not can_be_shuffled(units["y"].to_numpy(), units["sitting"].to_numpy()):
        return Finding(None, f"{len(units)} independent trials or blocks are too few for a test.")
    outcome = _test(design)
    found = partial(Finding, figures=outcome.figures, subjects=outcome.subjects)
    told = f"The run and the position in time alone score {outcome.evidence}."
    if outcome.flagged:
        told += " A decoder can score by recognising when a trial was recorded."
        if design.came_cut:
            told += " (The trials came cut, and are taken to be in order of time.)"
        for cure, other in design.with_splits("by_block", "chronological"):
            if not _test(other).flagged:
                return found(True, f"{told} Hold out whole blocks of time:", cure)
        return found(True, f"{told} {_RECORD_AGAIN}")
    if outcome.figures["p"] <= ALPHA:
        told += " That is more than chance, but too little to matter."
    if _tests_runs_that_lack_classes(design):
        told += (
            " That is no pass: the runs hold different classes, so a held-out run can resemble "
            "neighbours of other classes, and scores err towards chance and below."
        )
        if getattr(design.config.protocol, "split", None) != "by_block":
            for cure, _ in design.with_splits("by_block"):
                return found(False, f"{told} To err less:", cure, caution=True)
        return found(False, told, caution=True)
    if design.came_cut and units["take"].nunique() == units["sitting"].nunique():
        return Finding(
            None,
            "The trials came cut and name no runs. Their order in the files does not tell the "
            "label, but they may have been shuffled.",
        )
    unknown = " The trials came cut, so their order within a run is not certain." * design.came_cut
    return found(False, told + unknown)


def _test(design: Design) -> Outcome:
    y, sitting, take, place = (
        design.units[k].to_numpy() for k in ("y", "sitting", "take", "place")
    )
    progress = (place + 0.5) / np.bincount(sitting)[sitting]

    def probe(whole_run: bool, train: np.ndarray, test: np.ndarray) -> np.ndarray:
        """The nearest run votes, or its nearest trials, less what all trials would vote."""
        if sitting[test[0]] in sitting[train]:
            runs_apart = np.abs(take[test, None] - take[train])
            same_run = runs_apart == runs_apart.min(1, keepdims=True)
            apart = np.where(same_run, np.abs(place[test, None] - place[train]), np.inf)
            votes = same_run
            if not whole_run or same_run.all():
                votes = same_run & (apart <= np.sort(apart)[:, :NEIGHBOURS][:, -1:])
        else:
            votes = np.maximum(REACH - np.abs(progress[test, None] - progress[train]), 1e-9)
        return votes / votes.sum(1, keepdims=True) - 1 / len(train)

    room = 1 - np.square(np.bincount(y) / len(y)).sum()
    labellings = shuffled(y, sitting)
    # By lot, since a run's majority is against whichever class was taken out of it for testing.
    a, b = (
        score(design, design.splits, partial(probe, whole), labellings, by_lot=True)
        for whole in (True, False)
    )
    both = replace(a, margin=(a.margin + b.margin) / 2, accuracy=np.maximum(a.accuracy, b.accuracy))
    return judge(both, LEAST * room)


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
