"""A permutation test of a probe: a small decoder whose votes are a matrix times the labels.

The matrix does not depend on the labels, so training again on shuffled labels is one product. Every
fold is trained again for each shuffle, which keeps the test valid though folds share trials.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import lgamma, log
from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.analysis.audit.design import Design, Split
from mi_lightning.errors import listing

ALPHA = 0.01  # so that five checks together raise a false alarm in about 5% of clean runs
SHUFFLES = 499
Probe = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (test, train); each row sums to zero


@dataclass(frozen=True)
class Scores:
    """Each is (labelling, subject), and the first labelling is the true one."""

    subjects: list[str]
    margin: np.ndarray  # the mean vote for the right class, which is what is tested
    accuracy: np.ndarray  # balanced
    n_units: np.ndarray  # (subject,)


@dataclass(frozen=True)
class Outcome:
    flagged: bool
    figures: dict[str, Any]
    subjects: dict[str, dict[str, Any]]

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
        weights, known = probe(train, test).astype(np.float32), labellings[train]
        votes = np.stack([weights @ (known == c).astype(np.float32) for c in range(n_classes)])
        margins[test] = np.take_along_axis(votes, labellings[test][None], 0)[0]
        if by_lot:
            shares = np.stack([(known == c).mean(0) for c in range(n_classes)])
            right[test] = (margins[test] + np.take_along_axis(shares, labellings[test], 0)).clip(
                0, 1
            )
        else:
            right[test] = votes.argmax(0) == labellings[test]
    tested = np.concatenate([test for _, test in splits])
    places = pd.Series(tested).groupby(owner[tested]).indices
    rows = {subject: tested[places[subject]] for subject in design.subjects if subject in places}
    return Scores(
        list(rows),
        np.stack([margins[own].mean(0) for own in rows.values()], 1),
        np.stack([_balanced(labellings[own], right[own], n_classes) for own in rows.values()], 1),
        np.array([len(own) for own in rows.values()]),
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


def judge(scores: Scores, least: float = -np.inf) -> Outcome:
    """Two tests share ALPHA: of the subjects' mean, and of the highest among them.

    The second finds one confounded subject among clean ones, and gives each subject a p value that
    allows for their number (Westfall and Young). A margin below `least` is not flagged.
    """
    z = standardised(scores.margin)
    varies = np.ptp(z, axis=0) > 0
    share = 1 if len(scores.subjects) == 1 else 2

    def p_of(observed: float, null: np.ndarray) -> float:
        return min(share * float(np.mean(null >= observed - 1e-4)), 1.0)

    highest, subjects = z.max(1), {}
    for i, name in enumerate(scores.subjects):
        p = p_of(z[0, i], highest)
        subjects[name] = {
            "flagged": bool(p <= ALPHA and scores.margin[0, i] >= least) if varies[i] else None,
            "score": float(scores.accuracy[0, i]),
            "shuffled": float(scores.accuracy[1:, i].mean()),
            "p": p if varies[i] else None,
            "n_trials": int(scores.n_units[i]),
        }
    p_mean = p_of(z[0].mean(), z.mean(1))
    in_all = p_mean <= ALPHA and scores.margin[0].mean() >= least
    figures = {
        "score": float(scores.accuracy[0].mean()),
        "shuffled": float(scores.accuracy[1:].mean()),
        "p": min(p_mean, p_of(highest[0], highest)),
        "n_trials": int(scores.n_units.sum()),
    }
    flagged = bool(in_all or any(own["flagged"] for own in subjects.values()))
    return Outcome(flagged, figures, subjects)
