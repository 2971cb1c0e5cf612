"""Tests whether a simple classifier does better on true than shuffled labels (a permutation test).

The classifier is called a probe. It gives each test trial a vote for each class, which is higher
for a more likely class. The votes are linear in the training labels, so one matrix product retrains
the probe on all shuffles. Every fold is retrained for each shuffle, which keeps the test valid
although folds share trials.

An axis called "labelling" has the true labels first, and then each shuffle of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from math import lgamma, log
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.analysis.audit.design import Split, TrialsAndFolds
from mi_lightning.errors import format_list

ALPHA = 0.01  # The five checks together then raise a false alarm in about 5% of clean runs.
N_SHUFFLES = 499
# An effect matters only if it goes this fraction of the way from chance to certainty. With many
# subjects, a far smaller one would be significant.
MIN_EFFECT = 0.1
# A score is "far above chance" if guessing reaches it at most this often.
FAR_ABOVE_CHANCE_ALPHA = 0.001
# Shuffled labels show drift if their gain over guessing is this many times `MIN_EFFECT`.
_DRIFT_MARGIN = 2
# A vote function takes 1 for each training trial in a class and 0 for the others, as
# (train, labelling). It returns the votes for that class, as (test, labelling). A class that has
# every training trial gets a vote of zero, so the votes for all classes add up to zero.
VoteFunction = Callable[[np.ndarray], np.ndarray]
# A probe takes the indices of the training and the test trials, and returns a vote function.
Probe = Callable[[np.ndarray, np.ndarray], VoteFunction]


@dataclass(frozen=True)
class ProbeScores:
    """The scores of a simple classifier (a "probe") with the true labels and with shuffled ones.

    In the first two arrays, row 0 is for the true labels, and each other row is for one shuffle.
    Each column is a subject.

    Attributes:
        subjects: The subjects that were tested.
        statistic: The classifier's mean output for the correct class. This is the test statistic.
        accuracy: The balanced accuracy.
        n_trials: The number of test trials, as (subject, class).
    """

    subjects: list[str]
    statistic: np.ndarray
    accuracy: np.ndarray
    n_trials: np.ndarray


@dataclass(frozen=True)
class PermutationResult:
    """The result of testing a simple classifier (a "probe") against shuffled labels.

    Attributes:
        beats_shuffled_labels: Whether the probe is significantly better with the true labels, by
            enough to matter, over all subjects or in at least one.
        metrics: The `score`, `shuffled` score, `chance` level, `p` and `n_trials` over all
            subjects.
        subjects: Each subject's `flagged`, `score`, `shuffled`, `p` and `n_trials`.
        subjects_far_above_chance: The subjects in whom the probe scores far above guessing,
            whether or not it also does so with shuffled labels.
    """

    beats_shuffled_labels: bool
    metrics: dict[str, Any]
    subjects: dict[str, dict[str, Any]]
    subjects_far_above_chance: list[str]

    @property
    def scores_text(self) -> str:
        """The scores and the p value, as text that completes "The balanced accuracy is ..."."""
        score, shuffled, p = (self.metrics[key] for key in ("score", "shuffled", "p"))
        significance = f"p = {p:.3f}"
        flagged = [name for name, subject in self.subjects.items() if subject["flagged"]]
        if flagged and len(self.subjects) > 1:
            significance += f"; significant in subject {format_list(flagged, 10)}"
        return f"{score:.1%}, compared with {shuffled:.1%} for shuffled labels ({significance})"


def score_probe(
    dataset: TrialsAndFolds,
    splits: list[Split],
    probe: Probe,
    true_and_shuffled: np.ndarray,
    sample_prediction: bool = False,
) -> ProbeScores:
    """Train and test a small classifier on every fold, with the true labels and with each shuffle.

    Args:
        dataset: The run's trials and folds.
        splits: The training and test trials of each fold. No trial may be tested twice.
        probe: The classifier, used in two steps so that one fit serves all shuffles. First,
            `vote_for = probe(train, test)` does the work that needs no labels. Then `vote_for`
            turns training labels into an output (a vote) for each test trial. A vote is a class's
            probability minus its share of the training trials, such as 0.8 - 0.5 = 0.3.
        true_and_shuffled: The class indices, with a row for each trial. The first column contains
            the true labels. Each further column, if there is any, contains a shuffle of them.
        sample_prediction: If False, the class with the highest vote is predicted. If True, the
            class is drawn at random according to the votes, and the expected accuracy is returned.
    """
    n_classes = len(dataset.trials.classes)
    correct_class_votes, correctness = np.zeros((2, *true_and_shuffled.shape), np.float32)
    for train, test in splits:
        train_labels, test_labels = true_and_shuffled[train], true_and_shuffled[test]
        vote_for = probe(train, test)
        votes = _votes_by_class(vote_for, train_labels, n_classes)  # (class, test trial, shuffle)
        # Pick the vote for each test trial's own class. That gives (test trial, shuffle).
        correct_class_votes[test] = np.take_along_axis(votes, test_labels[None], axis=0)[0]
        if sample_prediction:
            # A vote is a probability minus the class's share of the training trials. Add that back.
            shares = np.stack([(train_labels == c).mean(axis=0) for c in range(n_classes)])
            # `shares` is (class, shuffle). Pick the share of each test trial's own class.
            correct_class_share = np.take_along_axis(shares, test_labels, axis=0)
            correctness[test] = (correct_class_votes[test] + correct_class_share).clip(0, 1)
        else:
            top_vote = votes.max(axis=0)
            # If the correct class ties with one other class, the prediction counts as half right.
            n_tied_classes = (votes == top_vote).sum(axis=0)
            correctness[test] = (correct_class_votes[test] == top_vote) / n_tied_classes

    test_trials_by_subject = _test_trials_by_subject(dataset, splits)
    mean_votes, accuracies, n_trials = [], [], []
    for rows in test_trials_by_subject.values():
        labels = true_and_shuffled[rows]
        mean_votes.append(correct_class_votes[rows].mean(axis=0))
        accuracies.append(_balanced_accuracy(labels, correctness[rows], n_classes))
        n_trials.append(np.bincount(labels[:, 0], minlength=n_classes))
    return ProbeScores(
        list(test_trials_by_subject),
        np.stack(mean_votes, axis=1),
        np.stack(accuracies, axis=1),
        np.array(n_trials),
    )


def _votes_by_class(vote_for: VoteFunction, train_labels: np.ndarray, n_classes: int) -> np.ndarray:
    """Return a classifier's output (its vote) for each class, as (class, test trial, shuffle).

    A vote is a class's estimated probability minus that class's share of the training trials. So a
    positive vote means that the class is more likely than usual.

    Args:
        vote_for: Receives a mask of one class's training trials, and returns that class's votes.
        train_labels: The labels, as (training trial, shuffle). The first column is not shuffled.
        n_classes: The number of classes.
    """
    later_classes = [vote_for((train_labels == c).astype(np.float32)) for c in range(1, n_classes)]
    # Probabilities and shares both add up to 1, so the votes add up to 0. That gives the first one.
    first_class = -np.sum(later_classes, axis=0)
    return np.stack([first_class, *later_classes], dtype=np.float32)


def _test_trials_by_subject(dataset: TrialsAndFolds, splits: list[Split]) -> dict[str, np.ndarray]:
    """Return the indices of each tested subject's test trials, from all folds together."""
    tested = np.concatenate([test for _, test in splits])
    subject_of_trial = dataset.one_row_per_trial["subject"].to_numpy()
    positions = pd.Series(tested).groupby(subject_of_trial[tested]).indices
    return {name: tested[positions[name]] for name in dataset.subjects if name in positions}


def _balanced_accuracy(labels: np.ndarray, correctness: np.ndarray, n_classes: int) -> np.ndarray:
    """Return the balanced accuracy for each column of `labels`.

    `labels` contains class indices, with a row for each trial. One column holds the true labels,
    and each other column holds a shuffle of them. `correctness` has the same shape, and says how
    correct each prediction was, from 0 to 1.
    """
    is_in_class = labels == np.arange(n_classes)[:, None, None]  # (class, trial, column)
    n_trials = is_in_class.sum(axis=1)  # (class, column)
    n_correct = (is_in_class * correctness).sum(axis=1)
    recalls = n_correct / np.maximum(n_trials, 1)
    n_classes_with_trials = (n_trials > 0).sum(axis=0)
    return recalls.sum(axis=0) / n_classes_with_trials


def add_shuffles(y: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Return a matrix whose first column is `y`, and whose other columns are shuffles of `y`.

    Args:
        y: The class index of each trial.
        strata: A number for each trial. Labels are shuffled only among trials with the same number.
    """
    rng = np.random.default_rng(0)
    true_and_shuffled = np.repeat(y.astype(np.int16)[:, None], N_SHUFFLES + 1, axis=1)
    for rows in pd.Series(strata).groupby(strata).indices.values():
        true_and_shuffled[rows, 1:] = rng.permuted(true_and_shuffled[rows, 1:], axis=0)
    return true_and_shuffled


def can_be_shuffled(y: np.ndarray, strata: np.ndarray) -> bool:
    """Return whether the labels `y` have more than `N_SHUFFLES` different shuffles.

    Labels move only among entries with the same value in `strata`. With fewer shuffles, a
    permutation test could not reliably reach significance.
    """
    # A stratum with n labels has n! / (n_class_1! * n_class_2! * ...) different shuffles, and the
    # strata multiply. Logarithms keep the numbers small: lgamma(n + 1) is log(n!).
    n_by_stratum_and_class = pd.Series(y).groupby([strata, y]).size()
    n_by_stratum = n_by_stratum_and_class.groupby(level=0).sum()
    log_numerator = sum(lgamma(n + 1) for n in n_by_stratum)
    log_denominator = sum(lgamma(n + 1) for n in n_by_stratum_and_class)
    return log_numerator - log_denominator > log(N_SHUFFLES)


def z_scores(values: np.ndarray) -> np.ndarray:
    """Return z-scores over the first axis of `values`.

    Along that axis, the first entry comes from the true labels and the others from shuffled labels.
    The mean and the standard deviation include the first entry, so that the permutation test stays
    exact. Values that do not vary become zero.
    """
    spread = values.std(0)
    return (values - values.mean(0)) / np.where(spread > 1e-6, spread, np.inf)


def permutation_test(
    scores: ProbeScores, min_statistic: float = -np.inf, other_probes: Sequence[ProbeScores] = ()
) -> PermutationResult:
    """Decide whether a classifier (a probe) does better with true labels than shuffled ones.

    The probe sees only something that should not reveal the class, such as eye movements. So a good
    score is bad news: it shows a confound, and the subject is then "flagged".

    With several subjects there are two tests, each at half of `ALPHA`. One tests the mean over
    subjects. The other tests the best subject, so it finds an effect that only one subject has. It
    also gives each subject a p value, corrected for the number of subjects (Westfall and Young).

    The result also lists the subjects that score far above guessing. That suggests a confound, but
    does not prove one.

    Args:
        scores: The classifier's scores. In each array, row 0 is for the true labels, each other row
            is for one shuffle, and each column is a subject. The test statistic is the classifier's
            mean output for the correct class.
        min_statistic: A test statistic below this is too small to matter.
        other_probes: The scores of other classifiers that were tried for the same question, with
            the same shuffles. The p values are corrected for trying them all.
    """
    statistic = scores.statistic
    z = z_scores(statistic)  # This puts all subjects on the same scale.
    true_statistic, true_z = statistic[0], z[0]
    z_by_probe = [z, *(z_scores(other.statistic) for other in other_probes)]
    # The two tests each need a null distribution, with one value for each shuffle. Taking the best
    # value of any probe corrects for having tried several probes.
    null_of_mean = np.max([_standardised_subject_mean(probe_z) for probe_z in z_by_probe], axis=0)
    null_of_best_subject = np.max([probe_z.max(axis=1) for probe_z in z_by_probe], axis=0)
    n_tests = 1 if len(scores.subjects) == 1 else 2

    def p_value(observed: float, null: np.ndarray) -> float:
        """Return the fraction of `null` that reaches `observed`, corrected for the two tests."""
        reaches_observed = null >= observed - 1e-4  # A rounding error must not break a tie.
        return min(n_tests * float(np.mean(reaches_observed)), 1.0)

    is_large = true_statistic >= min_statistic
    # A subject cannot be tested if every shuffle gives the same result.
    can_be_tested = np.ptp(z, axis=0) > 0
    subjects = {}
    for i, name in enumerate(scores.subjects):
        p = p_value(true_z[i], null_of_best_subject)
        subjects[name] = {
            "flagged": bool(p <= ALPHA and is_large[i]) if can_be_tested[i] else None,
            "score": float(scores.accuracy[0, i]),
            "shuffled": float(scores.accuracy[1:, i].mean()),
            "p": p if can_be_tested[i] else None,
            "n_trials": int(scores.n_trials[i].sum()),
        }
    p_of_mean = p_value(_standardised_subject_mean(z)[0], null_of_mean)
    is_mean_flagged = p_of_mean <= ALPHA and true_statistic.mean() >= min_statistic
    is_any_subject_flagged = any(subject["flagged"] for subject in subjects.values())
    metrics = {
        "score": float(scores.accuracy[0].mean()),
        "shuffled": float(scores.accuracy[1:].mean()),
        "chance": float(np.mean(1 / np.count_nonzero(scores.n_trials, axis=1))),
        "p": min(p_of_mean, p_value(true_z.max(), null_of_best_subject)),
        "n_trials": int(scores.n_trials.sum()),
    }
    n_probes = len(z_by_probe)
    is_far = _is_far_above_chance(scores, alpha=FAR_ABOVE_CHANCE_ALPHA / n_probes)  # Bonferroni
    return PermutationResult(
        beats_shuffled_labels=bool(is_mean_flagged or is_any_subject_flagged),
        metrics=metrics,
        subjects=subjects,
        subjects_far_above_chance=list(compress(scores.subjects, is_far & is_large)),
    )


def _standardised_subject_mean(by_subject: np.ndarray) -> np.ndarray:
    """Average a classifier's results over subjects, and return the means as z-scores.

    `by_subject` has a column for each subject. Row 0 is for the true labels, and each other row is
    for one shuffle. As z-scores, the means of different classifiers can be compared.
    """
    return z_scores(by_subject.mean(axis=1))


def _is_far_above_chance(scores: ProbeScores, alpha: float) -> np.ndarray:
    """Return, for each subject, whether a classifier's balanced accuracy is far above guessing.

    The classifier sees only a suspected confound, so a high score is suspicious whatever its cause.
    The gain over random guesses must be large, and must not be luck. If that is true of the mean
    over subjects, the result is True for every subject.

    Args:
        scores: The classifier's scores with the true labels (row 0) and with shuffled ones.
        alpha: The significance level for deciding that a gain is not luck.
    """
    true_accuracy, shuffled_accuracy = scores.accuracy[0], scores.accuracy[1:]
    chance = 1 / np.count_nonzero(scores.n_trials, axis=1)
    gain, min_gain = true_accuracy - chance, MIN_EFFECT * (1 - chance)
    variance = _variance_of_guessing(scores.n_trials, chance)
    n_subjects, normal_quantile = len(chance), NormalDist().inv_cdf

    is_mean_large = gain.mean() >= min_gain.mean()
    is_mean_significant = gain.sum() > normal_quantile(1 - alpha) * np.sqrt(variance.sum())
    # A high score may also come from slow drift, which is not luck either. Say that one class is
    # common early in a session. Shuffling labels among nearby trials keeps it common there, so the
    # drift predicts the shuffled labels too. So a high score on those labels shows drift.
    shuffled_gain = np.mean(shuffled_accuracy - chance)
    is_caused_by_drift = shuffled_gain >= _DRIFT_MARGIN * min_gain.mean()
    if is_mean_large and (is_mean_significant or is_caused_by_drift):
        return np.ones(n_subjects, bool)
    is_significant = gain > normal_quantile(1 - alpha / n_subjects) * np.sqrt(variance)
    return (gain >= min_gain) & is_significant


def _variance_of_guessing(n_trials: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Return, for each subject, the variance of the balanced accuracy of random guesses.

    A class with n trials has a recall with the variance chance * (1 - chance) / n. Balanced
    accuracy is the mean of the k classes' recalls. So its variance is the sum of their variances
    divided by k**2, where k = 1 / chance.

    Args:
        n_trials: The number of test trials, as (subject, class).
        chance: For each subject, 1 divided by the number of classes that have test trials.
    """
    one_over_n = np.divide(1, n_trials, out=np.zeros(n_trials.shape), where=n_trials > 0)
    return chance**3 * (1 - chance) * one_over_n.sum(axis=1)
