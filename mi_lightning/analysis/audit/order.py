"""Checks whether the time of recording alone predicts a trial's class.

If it does, a decoder can score by recognising slow drift in the signal, without any imagery.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mi_lightning.analysis.audit import time_probes
from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.analysis.audit.shuffling import (
    ALPHA,
    MIN_EFFECT,
    PermutationResult,
    ProbeScores,
    add_shuffles,
    can_be_shuffled,
    permutation_test,
    score_probe,
)

# The near probe looks this many trials to either side, which is close enough to see blocks of four.
NEAR_TRIALS = 2.5
# The wide probe looks this fraction of a run or session to either side. It sees a class that slowly
# becomes more common.
WIDE_FRACTION = 1 / 3
# Even a random sequence has short stretches of one class, and labs often repeat one sequence. So
# the near probe needs a larger effect than the others before it is flagged.
MIN_SHORT_RANGE_EFFECT = 0.3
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


class _ScoredProbe(NamedTuple):
    """A simple classifier that predicts the class from the time of recording, with its scores.

    Attributes:
        description: What the classifier uses, such as "The position within the session".
        scores: Its scores with the true labels and with shuffled ones.
        min_effect: The smallest effect that matters, from 0 (chance) to 1 (always right).
    """

    description: str
    scores: ProbeScores
    min_effect: float


def check_order(design: Design) -> Finding:
    """Check whether the time at which a test trial was recorded predicts its class.

    If it does, the finding suggests a split that avoids this, where there is one.
    """
    trials = design.whole_trials
    if _do_run_names_hide_order(design):
        return Finding.cannot_tell(
            "Each EEG run contains only one class, and sorting the EEG runs by name also sorts "
            "them by class. So the names do not show the order of recording. "
            "If the classes were also recorded one after "
            "another, a decoder can predict the class from slow drift in the signal alone. Only a "
            "new recording with the classes in random order avoids that.",
            caution=True,
        )
    if not design.splits:
        return Finding.cannot_tell(
            "The trial order cannot be checked. After duplicate trials are removed, no fold has "
            "both training trials and test trials."
        )
    # The permutation test shuffles the labels within each session.
    y = trials["y"].to_numpy()
    strata = design.keep_copies_unshuffled(trials["session_index"].to_numpy())
    if not can_be_shuffled(y, strata):
        n_trials = design.is_original.sum()
        return Finding.cannot_tell(
            f"The trial order cannot be checked, because {n_trials} independent trials or blocks "
            "are too few for a statistical test."
        )
    true_and_shuffled = add_shuffles(y, strata)
    test = _test_time_probes(design, true_and_shuffled)
    outcome = test.outcome
    sentence = (
        f"{test.description} was used to predict each test trial's class, without any EEG. The "
        f"balanced accuracy is {outcome.evidence}."
    )
    finding = Finding(
        flagged=outcome.beats_shuffled_labels,
        sentence=sentence,
        metrics=outcome.metrics,
        subjects=outcome.subjects,
    )
    if outcome.beats_shuffled_labels:
        return _with_suggested_split(finding, design, true_and_shuffled)
    finding_with_warning = _warn_of_remaining_risk(finding, outcome, design, true_and_shuffled)
    if finding_with_warning:
        return replace(finding_with_warning, caution=True)
    if outcome.metrics["p"] <= ALPHA:
        finding = finding.followed_by(
            "That score is significantly above chance, but the effect is too small to matter."
        )
    has_one_run_per_session = trials["run_index"].nunique() == trials["session_index"].nunique()
    if design.is_pre_cut and has_one_run_per_session:
        return Finding.cannot_tell(
            "The order of recording is unknown, because the files contain trials that are already "
            "cut, and do not say which EEG run each trial came from. The order of the trials in "
            "the files does not predict the class, but the trials may have been shuffled after "
            "recording."
        )
    if design.is_pre_cut:
        return finding.followed_by(
            "The files contain trials that are already cut, so the order in which the trials of "
            "an EEG run were recorded is uncertain."
        )
    return finding


def _with_suggested_split(
    finding: Finding, design: Design, true_and_shuffled: np.ndarray
) -> Finding:
    """Explain a finding that the time of recording predicts the class, and suggest a better split.

    A split is suggested only if, with that split, the time no longer predicts the class.

    Args:
        finding: The finding to extend.
        design: The trials and folds.
        true_and_shuffled: The labels, with a row for each trial. The first column contains the true
            labels, and the other columns contain shuffles of them.
    """
    finding = finding.followed_by(
        "So a decoder can reach a high score without imagery, because slow drift in the signal "
        "reveals the time of recording."
    )
    if design.is_pre_cut:
        finding = finding.followed_by(
            "(The files contain trials that are already cut. This check assumes that the trials "
            "are stored in the order of recording.)"
        )
    for overrides, other_design in design.alternative_splits("by_block", "chronological"):
        if _is_free_of_time_confound(other_design, true_and_shuffled):
            return finding.with_advice(
                "To reserve whole blocks of neighbouring trials for testing, train with:", overrides
            )
    return finding.followed_by(_NO_SPLIT_HELPS)


def _is_free_of_time_confound(design: Design, true_and_shuffled: np.ndarray) -> bool:
    """Return True if, with these folds, the time of recording does not predict the class.

    The result is also False if no fold can be tested.

    Args:
        design: The trials and folds.
        true_and_shuffled: The labels, with a row for each trial. The first column contains the true
            labels, and the other columns contain shuffles of them.
    """
    if not design.splits:
        return False
    outcome = _test_time_probes(design, true_and_shuffled).outcome
    return not outcome.beats_shuffled_labels and not outcome.subjects_far_above_chance


def _warn_of_remaining_risk(
    finding: Finding, outcome: PermutationResult, design: Design, true_and_shuffled: np.ndarray
) -> Finding | None:
    """Add a warning to `finding` if the trial order may matter, although its test is negative.

    Args:
        finding: The finding so far. Its text states the accuracy of predicting the class from the
            time of recording.
        outcome: The permutation test of that prediction. The true labels did not beat shuffled
            labels, but the accuracy may still be far above guessing.
        design: The trials and folds.
        true_and_shuffled: The labels, with a row for each trial. The first column contains the true
            labels, and the other columns contain shuffles of them.

    Returns:
        The finding with the warning, or None if there is nothing to warn of.
    """
    if outcome.subjects_far_above_chance:
        return finding.followed_by(
            "A confound is still possible, because that accuracy is far above chance in some "
            "subjects."
        )
    if _are_classes_missing_from_held_out_runs(design):
        finding = finding.followed_by(
            "The order may still affect the decoder's score, because different EEG runs contain "
            "different classes. A test run can resemble the training runs recorded next to it, "
            "which contain other classes. So the decoder's score may be too low, or even below "
            "chance."
        )
        if getattr(design.config.protocol, "split", None) != "by_block":
            for overrides, other_design in design.alternative_splits("by_block"):
                if _is_free_of_time_confound(other_design, true_and_shuffled):
                    return finding.with_advice("To reduce this bias, train with:", overrides)
        return finding
    if _do_classes_come_in_blocks(design, true_and_shuffled):
        return finding.followed_by(
            "The order may still affect the decoder's score, because trials of one class were "
            "recorded in blocks. With these folds, the time of recording does not predict the "
            "class, but slow drift in the signal can still raise or lower the score."
        )
    return None


def _test_time_probes(design: Design, true_and_shuffled: np.ndarray) -> _ProbeTest:
    """Test several classifiers (probes) that see only the time of recording, and report the best.

    The best is the most accurate of the probes that do significantly better with the true labels
    than with shuffled ones. If there is none, a weaker sign is enough: an accuracy far above
    guessing. If no probe shows that either, the first probe is reported.

    Args:
        design: The trials and folds.
        true_and_shuffled: The labels, with a row for each trial. The first column contains the true
            labels, and the other columns contain shuffles of them.
    """
    y = design.whole_trials["y"].to_numpy()
    # The test statistic is the probability that a probe gives to the correct class, minus that
    # class's share of the trials. A perfect probe gives a probability of 1.
    class_shares = np.bincount(y) / len(y)
    perfect_statistic = 1 - np.square(class_shares).sum()
    probes = _score_probes(design, true_and_shuffled)
    tests = []
    for probe in probes:
        # The other probes' scores are needed to correct the p value for multiple testing.
        other_scores = [other.scores for other in probes if other is not probe]
        min_statistic = probe.min_effect * perfect_statistic
        outcome = permutation_test(probe.scores, min_statistic, other_scores)
        tests.append(_ProbeTest(probe.description, outcome))
    significant = [test for test in tests if test.outcome.beats_shuffled_labels]
    candidates = significant or [test for test in tests if test.outcome.subjects_far_above_chance]
    if not candidates:
        return tests[0]
    best = max(candidates, key=lambda test: test.outcome.metrics["score"])
    # A subject is flagged as confounded if any probe flags it, not only the best probe.
    subjects = dict(best.outcome.subjects)
    for test in significant:
        for name, subject in test.outcome.subjects.items():
            if subject["flagged"] and not subjects[name]["flagged"]:
                subjects[name] = subject
    return _ProbeTest(best.description, replace(best.outcome, subjects=subjects))


def _score_probes(design: Design, true_and_shuffled: np.ndarray) -> list[_ScoredProbe]:
    """Score several simple classifiers (probes) that predict the class from time, without EEG.

    The first column of `true_and_shuffled` contains the true labels, and the others are shuffles.
    """
    trials = design.whole_trials
    session = trials["session_index"].to_numpy()
    probes = []
    tests_within_a_session = any(
        session[test[0]] in session[train] for train, test in design.splits
    )
    if tests_within_a_session:
        probes.append(_score_nearest_trials(design, true_and_shuffled))
    descriptions = {"session_index": "The position within the session"}
    if trials["run_index"].nunique() > trials["session_index"].nunique():
        descriptions["run_index"] = "The position within the EEG run"
    for column, description in descriptions.items():
        trial_order = trials.groupby(column)["order_in_session"]
        length = trial_order.transform("size").to_numpy()
        position = (trial_order.rank().to_numpy() - 0.5) / length  # This runs from 0 to 1.
        # These probes copy the class of training trials at a similar position. The radius says how
        # many trials away those may be. A wide radius finds slow trends. A narrow one finds blocks.
        wide_radius = np.maximum(WIDE_FRACTION * length, NEAR_TRIALS)
        narrow_radius = np.full(len(trials), NEAR_TRIALS)
        for radius, min_effect in (
            (wide_radius, MIN_EFFECT),
            (narrow_radius, MIN_SHORT_RANGE_EFFECT),
        ):
            probe = partial(time_probes.vote_by_position, position, length, radius)
            scores = score_probe(design, design.splits, probe, true_and_shuffled)
            probes.append(_ScoredProbe(description, scores, min_effect))
    return probes


def _score_nearest_trials(design: Design, true_and_shuffled: np.ndarray) -> _ScoredProbe:
    """Score a classifier that copies the class of a training trial recorded near the test trial.

    Two variants are combined. One copies from any training trial of the nearest EEG run, and the
    other from only the few nearest trials. The first column of `true_and_shuffled` contains the
    true labels, and the others are shuffles.
    """

    def score_variant(whole_run: bool) -> ProbeScores:
        """Score copying from the whole EEG run, or from only the few nearest trials."""
        probe = partial(time_probes.vote_by_neighbours, design, whole_run)
        # Holding out a test trial makes its class rarer in training, so a majority vote would tend
        # to be wrong. So the class of one random neighbour is copied instead.
        return score_probe(design, design.splits, probe, true_and_shuffled, sample_prediction=True)

    by_run, by_trials = score_variant(whole_run=True), score_variant(whole_run=False)
    combined = ProbeScores(
        subjects=by_run.subjects,
        statistic=(by_run.statistic + by_trials.statistic) / 2,
        accuracy=np.maximum(by_run.accuracy, by_trials.accuracy),
        n_trials=by_run.n_trials,
    )
    description = "The class of the training trials recorded closest in time"
    return _ScoredProbe(description, combined, MIN_EFFECT)


def _do_classes_come_in_blocks(design: Design, true_and_shuffled: np.ndarray) -> bool:
    """Return whether consecutive trials share a class far more often than with shuffled labels.

    An example is the sequence AAAABBBB. The first column of `true_and_shuffled` contains the true
    labels, and the other columns contain shuffles. Duplicate trials are left out.
    """
    trials = design.whole_trials[design.is_original].sort_values(
        ["session_index", "order_in_session"]
    )
    labels, session = true_and_shuffled[trials.index], trials["session_index"].to_numpy()
    is_repeat, is_same_session = labels[1:] == labels[:-1], session[1:] == session[:-1]
    repeat_rates = is_repeat[is_same_session].mean(axis=0)
    true_rate, shuffled_rate = repeat_rates[0], repeat_rates[1:].mean()
    is_significant = np.mean(repeat_rates >= true_rate) <= ALPHA / 2
    largest_possible_gain = 1 - shuffled_rate
    is_large = true_rate - shuffled_rate >= MIN_SHORT_RANGE_EFFECT * largest_possible_gain
    return bool(is_significant and is_large)


def _do_run_names_hide_order(design: Design) -> bool:
    """Return whether the order of recording is unknown, because the EEG runs are named by class.

    The order of the runs is normally taken from their names. But files such as left_1, left_2,
    right_1 and right_2 sort by class, whatever the order of recording was.
    """
    trials, run_index = design.whole_trials, design.whole_trials["run_index"].to_numpy()
    n_classes_by_run = trials.groupby("run_index")["y"].nunique()
    if (n_classes_by_run > 1).any():
        return False
    # If a fold trains and tests on the same one-class run, the confound is certain. The order of
    # the runs is then not needed.
    if any(np.isin(run_index[test], run_index[train]).any() for train, test in design.splits):
        return False
    for _, y in trials.sort_values("run_index").groupby("session_index")["y"]:
        n_blocks = y.diff().ne(0).sum()  # AABB has two blocks, and ABAB has four.
        if n_blocks != y.nunique():
            return False
    return True


def _are_classes_missing_from_held_out_runs(design: Design) -> bool:
    """Return whether a fold tests on a held-out EEG run, and most runs contain only some classes.

    For example, the runs of a session alternate between left/right and hands/feet, and a fold tests
    on one run after training on the others.
    """
    trials = design.whole_trials
    run_index, session_index = trials["run_index"].to_numpy(), trials["session_index"].to_numpy()
    tests_other_run_of_same_session = any(
        session_index[test[0]] in session_index[train]
        and not np.isin(run_index[test], run_index[train]).all()
        for train, test in design.splits
    )
    if not tests_other_run_of_same_session:
        return False
    # The arrays below have a value for each trial, which describes that trial's session or run.
    n_classes_in_session = trials.groupby("session_index")["y"].transform("nunique")
    n_classes_in_run = trials.groupby("run_index")["y"].transform("nunique")
    run_lacks_a_class = n_classes_in_run < n_classes_in_session
    # An EEG run with too few examples to contain every class does not count.
    n_examples_by_run = np.bincount(design.run_index_of_window)
    run_is_long_enough = n_examples_by_run[run_index] > n_classes_in_session
    return bool((run_lacks_a_class & run_is_long_enough).mean() > 0.5)
