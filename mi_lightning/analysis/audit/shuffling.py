"""A permutation test of a probe: a small decoder whose votes are linear in the training labels.

So training again on all the shuffles of the labels is one product. Every fold is trained again for
each shuffle, which keeps the test valid though folds share trials.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import lgamma, log
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.analysis.audit.design import Design, Split
from mi_lightning.errors import listing

ALPHA = 0.01  # so that five checks together raise a false alarm in about 5% of clean runs
SHUFFLES = 499
LEAST = 0.1  # of the way from chance to certainty: with many subjects, far less is significant
FAR = 0.001  # guessing reaches a score that is far above chance at most this often
# From a class's members, as (train, labelling), to the votes for it, as (test, labelling). A class
# that has every training trial gets no vote, so the votes for all classes add up to zero.
Voter = Callable[[np.ndarray], np.ndarray]
Probe = Callable[[np.ndarray, np.ndarray], Voter]  # of the units that train and that are tested


@dataclass(frozen=True)
class Scores:
    """Each is (labelling, subject), and the first labelling is the true one."""

    subjects: list[str]
    margin: np.ndarray  # the mean vote for the right class, which is what is tested
    accuracy: np.ndarray  # balanced
    counts: np.ndarray  # (subject, class): the units that were tested


@dataclass(frozen=True)
class Outcome:
    flagged: bool
    figures: dict[str, Any]
    subjects: dict[str, dict[str, Any]]
    above_chance: list[str]  # the subjects in whom the probe scores far above chance

    @property
    def evidence(self) -> str:
        score, shuffled, p = (self.figures[key] for key in ("score", "shuffled", "p"))
        found = [name for name, own in self.subjects.items() if own["flagged"]]
        alone = f"; on its own in subject {listing(found, 10)}" if found else ""
        return (
            f"{score:.1%}, against {shuffled:.1%} with shuffled labels "
            f"(p = {p:.3f}{alone * (len(self.subjects) > 1)})"
        )


def score(
    design: Design, splits: list[Split], probe: Probe, labellings: np.ndarray, by_lot: bool = False
) -> Scores:
    """`labellings` is (unit, labelling). The most votes win, or `by_lot` one voter is drawn."""
    n_classes, owner = len(design.trials.classes), design.units["subject"].to_numpy()
    margins, right = np.zeros((2, *labellings.shape), np.float32)
    for train, test in splits:
        voter, known = probe(train, test), labellings[train]
        others = [voter((known == c).astype(np.float32)) for c in range(1, n_classes)]
        votes = np.stack([-np.sum(others, 0), *others], dtype=np.float32)
        margins[test] = np.take_along_axis(votes, labellings[test][None], 0)[0]
        if by_lot:
            shares = np.stack([(known == c).mean(0) for c in range(n_classes)])
            right[test] = (margins[test] + np.take_along_axis(shares, labellings[test], 0)).clip(
                0, 1
            )
        else:
            most = votes.max(0)
            right[test] = (margins[test] == most) / (votes == most).sum(0)  # a tie is shared
    tested = np.concatenate([test for _, test in splits])
    places = pd.Series(tested).groupby(owner[tested]).indices
    rows = {subject: tested[places[subject]] for subject in design.subjects if subject in places}
    return Scores(
        list(rows),
        np.stack([margins[own].mean(0) for own in rows.values()], 1),
        np.stack([_balanced(labellings[own], right[own], n_classes) for own in rows.values()], 1),
        np.array([np.bincount(labellings[own, 0], minlength=n_classes) for own in rows.values()]),
    )


def _balanced(labels: np.ndarray, right: np.ndarray, n_classes: int) -> np.ndarray:
    members = labels == np.arange(n_classes)[:, None, None]
    counts = members.sum(1)
    return ((members * right).sum(1) / np.maximum(counts, 1)).sum(0) / (counts > 0).sum(0)


def shuffled(y: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """(unit, labelling): the true labels, and then shuffles of them within each stratum."""
    rng = np.random.default_rng(0)
    labellings = np.repeat(y.astype(np.int16)[:, None], SHUFFLES + 1, axis=1)
    for rows in pd.Series(strata).groupby(strata).indices.values():
        labellings[rows, 1:] = rng.permuted(labellings[rows, 1:], axis=0)
    return labellings


def can_be_shuffled(y: np.ndarray, strata: np.ndarray) -> bool:
    """Whether there are enough ways to, for a test to reach ALPHA."""
    counts = pd.Series(y).groupby([strata, y]).size()
    ways = sum(lgamma(n + 1) for n in counts.groupby(level=0).sum())
    return ways - sum(lgamma(n + 1) for n in counts) > log(SHUFFLES)


def standardised(values: np.ndarray) -> np.ndarray:
    """Over the labellings. The true one is treated as any other, so a test stays exact."""
    spread = values.std(0)
    return (values - values.mean(0)) / np.where(spread > 1e-6, spread, np.inf)


def judge(scores: Scores, least: float = -np.inf, rivals: Sequence[Scores] = ()) -> Outcome:
    """Two tests share ALPHA: of the subjects' mean, and of the highest among them.

    The second finds one confounded subject among clean ones, and gives each subject a p value that
    allows for their number (Westfall and Young).

    Args:
        scores: A probe's scores with the true and the shuffled labels.
        least: A margin below this is too small to matter.
        rivals: The scores of the check's other probes, on the same shuffles. Each shuffle counts
            with its best probe, so the p values allow for the number of probes too.
    """
    z = standardised(scores.margin)
    every_z = [z, *(standardised(rival.margin) for rival in rivals)]
    best_mean = np.max([standardised(each.mean(1)) for each in every_z], 0)
    highest = np.max([each.max(1) for each in every_z], 0)
    varies = np.ptp(z, axis=0) > 0
    share = 1 if len(scores.subjects) == 1 else 2

    def p_of(observed: float, null: np.ndarray) -> float:
        return min(share * float(np.mean(null >= observed - 1e-4)), 1.0)

    subjects = {}
    for i, name in enumerate(scores.subjects):
        p = p_of(z[0, i], highest)
        subjects[name] = {
            "flagged": bool(p <= ALPHA and scores.margin[0, i] >= least) if varies[i] else None,
            "score": float(scores.accuracy[0, i]),
            "shuffled": float(scores.accuracy[1:, i].mean()),
            "p": p if varies[i] else None,
            "n_trials": int(scores.counts[i].sum()),
        }
    p_mean = p_of(standardised(z.mean(1))[0], best_mean)
    in_all = p_mean <= ALPHA and scores.margin[0].mean() >= least
    figures = {
        "score": float(scores.accuracy[0].mean()),
        "shuffled": float(scores.accuracy[1:].mean()),
        "chance": float(np.mean(1 / np.count_nonzero(scores.counts, axis=1))),
        "p": min(p_mean, p_of(z[0].max(), highest)),
        "n_trials": int(scores.counts.sum()),
    }
    flagged = bool(in_all or any(own["flagged"] for own in subjects.values()))
    matters = dict(zip(scores.subjects, scores.margin[0] >= least, strict=True))
    above_chance = [name for name in _far_above_chance(scores, FAR / len(every_z)) if matters[name]]
    return Outcome(flagged, figures, subjects, above_chance)


def _far_above_chance(scores: Scores, alpha: float) -> list[str]:
    """The subjects whose balanced accuracy is far above that of guessing, whatever shuffles give.

    If the mean is, that is all of them.
    """
    chance = 1 / np.count_nonzero(scores.counts, axis=1)
    per_trial = np.divide(1, scores.counts, np.zeros(scores.counts.shape), where=scores.counts > 0)
    variance = chance**3 * (1 - chance) * per_trial.sum(1)
    excess, least = scores.accuracy[0] - chance, LEAST * (1 - chance)
    n_subjects, quantile = len(chance), NormalDist().inv_cdf
    # Shuffles that score well show that the score is no luck, even where trials are few.
    is_lifted = np.mean(scores.accuracy[1:] - chance) >= 2 * least.mean()
    is_clear = excess.sum() > quantile(1 - alpha) * np.sqrt(variance.sum())
    if excess.mean() >= least.mean() and (is_clear or is_lifted):
        return scores.subjects
    is_far = (excess >= least) & (excess > quantile(1 - alpha / n_subjects) * np.sqrt(variance))
    return [name for name, far in zip(scores.subjects, is_far, strict=True) if far]
