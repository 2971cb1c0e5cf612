"""Small linear decoders, trained on the run's folds, that each read one part of the signal."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mi_lightning.analysis.audit import shuffling
from mi_lightning.analysis.audit.design import Design, Split
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.errors import listing

SHRINKAGE = 0.3
PER_CLASS = 4  # in a stretch of neighbouring trials


def stretches(design: Design) -> np.ndarray:
    """For each unit, its stretch of neighbours in one run.

    Labels are shuffled only within these. What tells the label by telling the time, such as a
    drifting electrode, then scores as well on shuffled labels, and is left to the order check.
    """
    units = design.units
    takes = units.groupby("take")
    is_lone = takes["y"].transform("size").groupby(units["sitting"]).transform("max") == 1
    if is_lone.all():  # a file for each trial: their order is unknown
        return units["sitting"].to_numpy()
    size = takes["y"].transform("size")
    n_stretches = (size // (PER_CLASS * len(design.trials.classes))).clip(lower=1)
    return units.groupby(["take", takes.cumcount() * n_stretches // size]).ngroup().to_numpy()


def accuracy(design: Design, values: np.ndarray, kept: np.ndarray | None = None) -> np.ndarray:
    """Each subject's balanced accuracy from `values`, which has a row for each unit."""
    labels, splits = design.units["y"].to_numpy()[:, None], _splits(design, kept)
    if not splits:  # every test trial is a copy
        return np.full(1, np.nan)
    probe = partial(_ridge, _scaled(design, values, kept))
    return shuffling.score(design, splits, probe, labels).accuracy[0]


def examine(
    design: Design,
    what: str,
    values: np.ndarray,
    channels: Sequence[str],
    kept: np.ndarray | None = None,
) -> Finding:
    """The test of `values`, which is (unit, channel, ...). `what` names them in a sentence."""
    y, strata, splits = design.units["y"].to_numpy(), stretches(design), _splits(design, kept)
    kept = design.originals if kept is None else design.originals & kept
    strata = np.where(kept, strata, -1 - np.arange(len(y)))
    mixed = design.units["y"].groupby(strata).transform("nunique").to_numpy() > 1
    if not splits:
        return Finding(None, f"{what} is in no fold both to train on and to test.")
    if not shuffling.can_be_shuffled(y, strata) or mixed[kept].mean() < 0.25:
        return Finding(
            None,
            f"{what} scores {accuracy(design, values, kept).mean():.1%}, but too few neighbouring "
            "trials differ in class to tell that from chance, or from drift.",
        )
    scaled, labellings = _scaled(design, values, kept), shuffling.shuffled(y, strata)
    scores = shuffling.score(design, splits, partial(_ridge, scaled), labellings)
    # The ridge adds up many weak features, but loses one strong electrode among them.
    singles = _singly(design, splits, scaled, labellings)
    best = np.stack([singles[subject].max(1) for subject in scores.subjects], 1)
    margin = shuffling.standardised(scores.margin) + shuffling.standardised(best)
    outcome = shuffling.judge(replace(scores, margin=margin))
    sentence = f"{what} scores {outcome.evidence}."
    if outcome.flagged and len(set(channels)) > 1:
        telling = np.sum([own[0] for own in singles.values()], 0).argmax() // values[0, 0].size
        sentence += f" It shows most at {channels[telling]}."
    if outcome.above_chance and not outcome.flagged:
        return _no_pass(sentence, outcome)
    return Finding(outcome.flagged, sentence, figures=outcome.figures, subjects=outcome.subjects)


def _no_pass(sentence: str, outcome: shuffling.Outcome) -> Finding:
    """For a probe that tells the class, though not significantly better than with shuffles."""
    subjects = dict(outcome.subjects)
    for name in outcome.above_chance:
        subjects[name] = subjects[name] | {"flagged": None}
    level = f"the {outcome.figures['chance']:.1%} of guessing"
    if len(outcome.above_chance) < len(subjects):
        level += f" in subject {listing(outcome.above_chance, 10)}"
    sentence += (
        f" That is no pass: it scores far above {level}. This may be luck, or the signal may tell "
        "the class by drifting with time, which is for the check of the order to find."
    )
    return Finding(None, sentence, caution=True, figures=outcome.figures, subjects=subjects)


def _splits(design: Design, kept: np.ndarray | None) -> list[Split]:
    if kept is None:
        return design.splits
    parts = [(train[kept[train]], test[kept[test]]) for train, test in design.splits]
    return [(train, test) for train, test in parts if len(train) > 1 and len(test)]


def _scaled(design: Design, values: np.ndarray, kept: np.ndarray | None) -> np.ndarray:
    """(unit, feature). Each session is scaled by itself, without labels; outliers are clipped."""
    values, scaled = values.reshape(len(values), -1), np.zeros((len(values), values[0].size))
    for rows in design.units.groupby("sitting").indices.values():
        if len(rows := rows if kept is None else rows[kept[rows]]):
            low, middle, high = np.percentile(values[rows], [16, 50, 84], axis=0)
            scaled[rows] = np.clip(2 * (values[rows] - middle) / (high - low + 1e-9), -3, 3)
    return scaled


def _ridge(scaled: np.ndarray, train: np.ndarray, test: np.ndarray) -> shuffling.Voter:
    mean, n_features = scaled[train].mean(0), scaled.shape[1]
    known, new = scaled[train] - mean, scaled[test] - mean
    penalty = SHRINKAGE * max(len(train), n_features)
    if n_features <= len(train):
        # Two thin factors, since their product would grow with the square of the trials.
        weights = np.linalg.solve(known.T @ known + penalty * np.eye(n_features), new.T).T
        factors = [weights, known.T]
    else:
        factors = [np.linalg.solve(known @ known.T + penalty * np.eye(len(train)), known @ new.T).T]
    factors = [factor.astype(np.float32) for factor in factors]
    return lambda in_class: np.linalg.multi_dot([*factors, in_class])


def _singly(
    design: Design, splits: list[Split], scaled: np.ndarray, labellings: np.ndarray
) -> dict[str, np.ndarray]:
    """For each subject, (labelling, feature): the margin of a probe that reads that one alone."""
    owner, classes = design.units["subject"].to_numpy(), np.arange(len(design.trials.classes))

    def class_sums(rows: np.ndarray, mean: np.ndarray) -> np.ndarray:
        members = classes[:, None, None] == labellings[rows].T
        return members.astype(np.float32) @ (scaled[rows] - mean).astype(np.float32)

    totals: dict[str, np.ndarray] = {}
    for train, test in splits:
        mean = scaled[train].mean(0)
        learnt = class_sums(train, mean) / len(train)
        for subject in set(owner[test]):
            votes = (learnt * class_sums(test[owner[test] == subject], mean)).sum(0)
            totals[subject] = totals.get(subject, 0) + votes
    return {subject: shuffling.standardised(total) for subject, total in totals.items()}
