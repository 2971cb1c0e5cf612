"""Tests whether a simple classifier does better on true than shuffled labels (a permutation test).

The classifier is called a probe. A "unit" is one EEG trial with all its windows.

A probe's votes for the classes are linear in the training labels, so one matrix product retrains it
on all shuffles. Every fold is retrained for each shuffle, which keeps the test valid although folds
share trials.

A "labelling" is one assignment of labels to the units. The first is the true one, and the others
are shuffles of it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import lgamma, log
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.analysis.audit.design import Design, Split
from mi_lightning.errors import format_list

ALPHA = 0.01  # The five checks together then raise a false alarm in about 5% of clean runs.
N_SHUFFLES = 499
# An effect matters only if it goes this fraction of the way from chance to certainty. With many
# subjects, a far smaller one would be significant.
MIN_EFFECT = 0.1
# A score is "far above chance" if guessing reaches it at most this often.
FAR_ABOVE_CHANCE_ALPHA = 0.001
# A voter takes 1 for each training unit in a class and 0 for the others, as (train, labelling). It
# returns the votes for that class, as (test, labelling). A class that has every training unit gets
# a vote of zero, so the votes for all classes add up to zero.
Voter = Callable[[np.ndarray], np.ndarray]
# A probe takes the indices of the training units and of the test units, and returns their voter.
Probe = Callable[[np.ndarray, np.ndarray], Voter]


@dataclass(frozen=True)
class ProbeScores:
    """The scores of a simple classifier (a "probe") with the true labels and with shuffled ones.

    A "labelling" is the true labels or one shuffle. A "unit" is one trial with all its windows.

    Attributes:
        subjects: The subjects that were tested.
        margin: The mean vote for the right class, as (labelling, subject). This is what is tested.
        accuracy: The balanced accuracy, as (labelling, subject).
        counts: The number of tested units, as (subject, class).
    """

    subjects: list[str]
    margin: np.ndarray
    accuracy: np.ndarray
    counts: np.ndarray


@dataclass(frozen=True)
class PermutationResult:
    """The result of testing a simple classifier (a "probe") against shuffled labels.

    Attributes:
        flagged: Whether the probe predicts the class, over all subjects or in at least one.
        metrics: The `score`, `shuffled` score, `chance` level, `p` and `n_trials` over all
            subjects.
        subjects: Each subject's `flagged`, `score`, `shuffled`, `p` and `n_trials`.
        above_chance: The subjects in whom the probe scores far above chance.
    """

    flagged: bool
    metrics: dict[str, Any]
    subjects: dict[str, dict[str, Any]]
    above_chance: list[str]

    @property
    def evidence(self) -> str:
        """The scores and the p value, as text that completes "The balanced accuracy is ..."."""
        score, shuffled, p = (self.metrics[key] for key in ("score", "shuffled", "p"))
        significance = f"p = {p:.3f}"
        flagged = [name for name, subject in self.subjects.items() if subject["flagged"]]
        if flagged and len(self.subjects) > 1:
            significance += f"; individually significant in subject {format_list(flagged, 10)}"
        return f"{score:.1%}, compared with {shuffled:.1%} for shuffled labels ({significance})"


def score(
    design: Design,
    splits: list[Split],
    probe: Probe,
    labellings: np.ndarray,
    random_voter: bool = False,
) -> ProbeScores:
    """Train and test a probe on every split, with the true labels and with each shuffle.

    A probe is a small decoder that gives each test unit a vote for each class. A unit is one trial
    with all its windows.

    Args:
        design: The run's trials and folds, with the table of units.
        splits: The training and test units of each fold. No unit may be tested twice.
        probe: The probe to score.
        labellings: The class indices, as (unit, labelling). The first column contains the true
            labels, and the other columns contain shuffles.
        random_voter: If False, the class with the highest vote is predicted. If True, the
            prediction is the label of one random training unit among those that vote, and the
            expected accuracy of that prediction is returned.
    """
    n_classes, subject_of = len(design.trials.classes), design.units["subject"].to_numpy()
    margins, right = np.zeros((2, *labellings.shape), np.float32)
    for train, test in splits:
        voter, train_labels = probe(train, test), labellings[train]
        others = [voter((train_labels == c).astype(np.float32)) for c in range(1, n_classes)]
        votes = np.stack([-np.sum(others, 0), *others], dtype=np.float32)
        margins[test] = np.take_along_axis(votes, labellings[test][None], 0)[0]
        if random_voter:
            shares = np.stack([(train_labels == c).mean(0) for c in range(n_classes)])
            # A vote is relative to the class's share of the training units, so that is added back.
            true_share = np.take_along_axis(shares, labellings[test], 0)
            right[test] = (margins[test] + true_share).clip(0, 1)
        else:
            top_vote = votes.max(0)
            # If the true class ties with one other class, the prediction counts as half right.
            right[test] = (margins[test] == top_vote) / (votes == top_vote).sum(0)
    tested = np.concatenate([test for _, test in splits])
    places = pd.Series(tested).groupby(subject_of[tested]).indices
    rows = {subject: tested[places[subject]] for subject in design.subjects if subject in places}
    return ProbeScores(
        list(rows),
        np.stack([margins[entry].mean(0) for entry in rows.values()], 1),
        np.stack(
            [
                _balanced_accuracy(labellings[entry], right[entry], n_classes)
                for entry in rows.values()
            ],
            1,
        ),
        np.array(
            [np.bincount(labellings[entry, 0], minlength=n_classes) for entry in rows.values()]
        ),
    )


def _balanced_accuracy(labels: np.ndarray, right: np.ndarray, n_classes: int) -> np.ndarray:
    """Return the balanced accuracy for each column of `labels`.

    `labels` contains class indices, with a row for each trial. One column holds the true labels,
    and each other column holds a shuffle of them. `right` has the same shape, and says how correct
    each prediction was, from 0 to 1.
    """
    members = labels == np.arange(n_classes)[:, None, None]
    counts = members.sum(1)
    return ((members * right).sum(1) / np.maximum(counts, 1)).sum(0) / (counts > 0).sum(0)


def shuffled(y: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Return the true labels followed by their shuffles, as (unit, labelling).

    Args:
        y: The class index of each unit, which is one trial with all its windows.
        strata: A number for each unit. Labels are shuffled only among units with the same number.
    """
    rng = np.random.default_rng(0)
    labellings = np.repeat(y.astype(np.int16)[:, None], N_SHUFFLES + 1, axis=1)
    for rows in pd.Series(strata).groupby(strata).indices.values():
        labellings[rows, 1:] = rng.permuted(labellings[rows, 1:], axis=0)
    return labellings


def can_be_shuffled(y: np.ndarray, strata: np.ndarray) -> bool:
    """Return whether the labels `y` can be ordered in more than `N_SHUFFLES` different ways.

    Labels move only among entries with the same value in `strata`. With fewer orders, a permutation
    test could not reliably reach significance.
    """
    counts = pd.Series(y).groupby([strata, y]).size()
    log_permutations = sum(lgamma(n + 1) for n in counts.groupby(level=0).sum())
    return log_permutations - sum(lgamma(n + 1) for n in counts) > log(N_SHUFFLES)


def standardised(values: np.ndarray) -> np.ndarray:
    """Return z-scores over the first axis of `values`.

    Along that axis, the first entry comes from the true labels and the others from shuffled labels.
    The mean and the standard deviation include the first entry, so that the permutation test stays
    exact. Values that do not vary become zero.
    """
    spread = values.std(0)
    return (values - values.mean(0)) / np.where(spread > 1e-6, spread, np.inf)


def permutation_test(
    scores: ProbeScores, min_margin: float = -np.inf, other_probes: Sequence[ProbeScores] = ()
) -> PermutationResult:
    """Decide whether a probe does better with the true labels than with shuffled ones.

    A probe is a small decoder that reads only a suspected confound. For each trial, it gives every
    class a number, called a vote, which is higher for a more likely class. The test statistic is
    the margin, which is the mean vote for the correct class. With several subjects there are two
    tests, each at half of `ALPHA`. One tests the mean margin over subjects. The other tests the
    highest margin of any subject, so it finds a confound that only one subject has. The second test
    also gives each subject a p value that is corrected for the number of subjects (Westfall and
    Young).

    Args:
        scores: A probe's scores with the true and the shuffled labels.
        min_margin: A margin below this is too small to matter.
        other_probes: The scores of the check's other probes, on the same shuffles. For each
            shuffle, the best result of all probes is used, so the p values are also corrected for
            the number of probes.
    """
    z = standardised(scores.margin)
    every_z = [z, *(standardised(other.margin) for other in other_probes)]
    best_mean = np.max([standardised(each.mean(1)) for each in every_z], 0)
    highest = np.max([each.max(1) for each in every_z], 0)
    varies = np.ptp(z, axis=0) > 0
    n_tests = 1 if len(scores.subjects) == 1 else 2

    def p_value(observed: float, null: np.ndarray) -> float:
        """Return the fraction of `null` that reaches `observed`, corrected for the two tests."""
        return min(n_tests * float(np.mean(null >= observed - 1e-4)), 1.0)

    subjects = {}
    for i, name in enumerate(scores.subjects):
        p = p_value(z[0, i], highest)
        subjects[name] = {
            "flagged": bool(p <= ALPHA and scores.margin[0, i] >= min_margin)
            if varies[i]
            else None,
            "score": float(scores.accuracy[0, i]),
            "shuffled": float(scores.accuracy[1:, i].mean()),
            "p": p if varies[i] else None,
            "n_trials": int(scores.counts[i].sum()),
        }
    p_mean = p_value(standardised(z.mean(1))[0], best_mean)
    is_mean_flagged = p_mean <= ALPHA and scores.margin[0].mean() >= min_margin
    metrics = {
        "score": float(scores.accuracy[0].mean()),
        "shuffled": float(scores.accuracy[1:].mean()),
        "chance": float(np.mean(1 / np.count_nonzero(scores.counts, axis=1))),
        "p": min(p_mean, p_value(z[0].max(), highest)),
        "n_trials": int(scores.counts.sum()),
    }
    flagged = bool(is_mean_flagged or any(entry["flagged"] for entry in subjects.values()))
    matters = dict(zip(scores.subjects, scores.margin[0] >= min_margin, strict=True))
    above_chance = [
        name
        for name in _far_above_chance(scores, FAR_ABOVE_CHANCE_ALPHA / len(every_z))
        if matters[name]
    ]
    return PermutationResult(flagged, metrics, subjects, above_chance)


def _far_above_chance(scores: ProbeScores, alpha: float) -> list[str]:
    """Return the subjects whose balanced accuracy is far above guessing, at the level `alpha`.

    `scores` are the results of a probe, which is a small decoder that reads only a suspected
    confound. A subject is returned even if shuffled labels score equally well. If the mean over
    subjects is far above guessing, all subjects are returned.
    """
    chance = 1 / np.count_nonzero(scores.counts, axis=1)
    per_trial = np.divide(1, scores.counts, np.zeros(scores.counts.shape), where=scores.counts > 0)
    variance = chance**3 * (1 - chance) * per_trial.sum(1)
    excess, min_excess = scores.accuracy[0] - chance, MIN_EFFECT * (1 - chance)
    n_subjects, quantile = len(chance), NormalDist().inv_cdf
    # If the shuffles score well too, the score is not luck, even when there are few trials.
    shuffles_score_well = np.mean(scores.accuracy[1:] - chance) >= 2 * min_excess.mean()
    is_clear = excess.sum() > quantile(1 - alpha) * np.sqrt(variance.sum())
    if excess.mean() >= min_excess.mean() and (is_clear or shuffles_score_well):
        return scores.subjects
    is_far = (excess >= min_excess) & (
        excess > quantile(1 - alpha / n_subjects) * np.sqrt(variance)
    )
    return [name for name, far in zip(scores.subjects, is_far, strict=True) if far]
