"""Checks whether the time of recording alone predicts a trial's class.

If it does, a decoder can score by recognising slow drift in the signal, without any imagery.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mi_lightning.analysis.audit import time_probes
from mi_lightning.analysis.audit.design import TrialsAndFolds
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
from mi_lightning.errors import format_list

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
        description: What the probe uses, in words that complete "It used only ...".
        outcome: The result of the test.
    """

    description: str
    outcome: PermutationResult


class _ScoredProbe(NamedTuple):
    """A simple classifier that predicts the class from the time of recording, with its scores.

    Attributes:
        description: What the classifier uses, in words that complete "It used only ...".
        scores: Its scores with the true labels and with shuffled ones.
        min_effect: The smallest effect that matters, from 0 (chance) to 1 (always right).
    """

    description: str
    scores: ProbeScores
    min_effect: float


def check_order(dataset: TrialsAndFolds) -> Finding:
    """Check whether the time at which a test trial was recorded predicts its class.

    If it does, the finding is flagged, and suggests a better train/test split if one exists. If the
    evidence is weaker, the finding has `caution` set instead.
    """
    trials = dataset.one_row_per_trial
    if _do_run_names_hide_order(dataset):
        return Finding.cannot_tell(
            "Each EEG run contains only one class. The order of recording is unknown: it is taken "
            "from the runs' names, but these seem to be named by class. If one class was recorded "
            "after the other, a decoder can predict the class from slow drift in the signal alone. "
            "Only a new recording with the classes in random order avoids that.",
            caution=True,
        )
    if not dataset.splits:
        return Finding.cannot_tell(
            "The order of the trials cannot be checked. After any duplicate trials are left out, "
            "no fold has enough trials to train and test on."
        )
    # The permutation test shuffles the labels within each session, except in duplicate trials.
    y = trials["y"].to_numpy()
    strata = dataset.strata_with_duplicates_alone(trials["session_index"].to_numpy())
    if not can_be_shuffled(y, strata):
        n_trials = dataset.is_not_duplicate.sum()
        return Finding.cannot_tell(
            "The order of the trials cannot be checked. The data has only "
            f"{n_trials} independent trial(s), which is too few for a statistical test. A block of "
            "trials that no split may divide counts as one trial."
        )
    true_and_shuffled = add_shuffles(y, strata)
    test = _test_prediction_from_time(dataset, true_and_shuffled)
    outcome = test.outcome
    sentence = (
        "As a check, a simple classifier predicted each test trial's class without any EEG. It "
        f"used only {test.description}. Its balanced accuracy is {outcome.scores_text}."
    )
    finding = Finding(
        flagged=outcome.beats_shuffled_labels,
        sentence=sentence,
        metrics=outcome.metrics,
        subjects=outcome.subjects,
    )
    if outcome.beats_shuffled_labels:
        return _with_suggested_split(finding, dataset, true_and_shuffled)
    finding_with_warning = _warn_if_order_may_matter(finding, outcome, dataset, true_and_shuffled)
    if finding_with_warning:
        return replace(finding_with_warning, caution=True)
    if outcome.metrics["p"] <= ALPHA:  # To beat shuffled labels, the gain must also be large.
        finding = finding.followed_by(
            "That difference is statistically significant, but too small to matter."
        )
    else:
        finding = finding.followed_by("So this check found no confound.")
    has_one_run_per_session = trials["run_index"].nunique() == trials["session_index"].nunique()
    if dataset.is_already_epoched and has_one_run_per_session:
        return Finding.cannot_tell(
            "The files contain separate trials (epochs), and do not say when each was recorded. "
            "A trial's place in the files does not predict its class. But if the trials were "
            "shuffled before they were saved, the real time of recording may still predict it."
        )
    if dataset.is_already_epoched:
        return finding.followed_by(
            "But the files contain separate trials (epochs) without times, so the check had to "
            "assume that each EEG run's trials are stored in the order of recording."
        )
    return finding


def _with_suggested_split(
    finding: Finding, dataset: TrialsAndFolds, true_and_shuffled: np.ndarray
) -> Finding:
    """Explain a finding that the time of recording predicts the class, and suggest a better split.

    A split is suggested only if, with that split, the time no longer predicts the class.

    Args:
        finding: The finding to extend.
        dataset: The trials and folds.
        true_and_shuffled: The labels, with a row for each trial. The first column contains the true
            labels, and the other columns contain shuffles of them.
    """
    finding = finding.followed_by(
        "EEG drifts slowly over time, so a decoder can recognise when a trial was recorded, and "
        "score well without imagery."
    )
    if dataset.is_already_epoched:
        finding = finding.followed_by(
            "The files do not give the times of the trials, so the check assumed that they are "
            "stored in the order of recording."
        )
    for overrides, resplit_dataset in dataset.alternative_splits("by_block", "chronological"):
        if _is_free_of_time_confound(resplit_dataset, true_and_shuffled):
            return finding.with_advice(
                "To reserve whole blocks of neighbouring trials for testing, train with:", overrides
            )
    return finding.followed_by(_NO_SPLIT_HELPS)


def _is_free_of_time_confound(dataset: TrialsAndFolds, true_and_shuffled: np.ndarray) -> bool:
    """Return True if, with these folds, the time of recording does not predict the class.

    The result is also False if no fold can be tested.

    Args:
        dataset: The trials and folds.
        true_and_shuffled: The labels, with a row for each trial. The first column contains the true
            labels, and the other columns contain shuffles of them.
    """
    if not dataset.splits:
        return False
    outcome = _test_prediction_from_time(dataset, true_and_shuffled).outcome
    return not outcome.beats_shuffled_labels and not outcome.subjects_far_above_chance


def _warn_if_order_may_matter(
    finding: Finding,
    outcome: PermutationResult,
    dataset: TrialsAndFolds,
    true_and_shuffled: np.ndarray,
) -> Finding | None:
    """Warn if the order of the trials may affect the score, although no confound was proven.

    There are three reasons to warn: the time of recording predicts the class suspiciously well,
    held-out EEG runs lack some classes, or the classes were recorded in blocks.

    Args:
        finding: The finding so far. It says how well the time of recording predicts the class.
        outcome: The permutation test of that prediction, which did not prove a confound.
        dataset: The trials and folds.
        true_and_shuffled: The labels, with a row for each trial. The first column contains the true
            labels, and the other columns contain shuffles of them.

    Returns:
        The finding with the warning, or None if there is nothing to warn of.
    """
    if outcome.subjects_far_above_chance:
        return finding.followed_by(
            "This does not prove a confound. But in subject "
            f"{format_list(outcome.subjects_far_above_chance, 10)}, the time of recording alone "
            "predicts the class far better than guessing. So a decoder might score well there "
            "without imagery."
        )
    if _are_classes_missing_from_held_out_runs(dataset):
        finding = finding.preceded_by(
            "The decoder's score may be too low, or even below chance, because different EEG runs "
            "contain different classes. Slow drift makes a held-out EEG run resemble those "
            "recorded just before and after it, so the decoder may wrongly predict the classes of "
            "those neighbouring runs. The following classifier shows this problem if it scores "
            "lower than with shuffled labels. Its p value tests only for a higher score."
        )
        if getattr(dataset.config.protocol, "split", None) != "by_block":
            for overrides, resplit_dataset in dataset.alternative_splits("by_block"):
                if _is_free_of_time_confound(resplit_dataset, true_and_shuffled):
                    return finding.with_advice(
                        "To reduce the effect of drift, train with:", overrides
                    )
        return finding
    if _do_classes_come_in_blocks(dataset, true_and_shuffled):
        return finding.preceded_by(
            "Trials of one class were recorded in blocks, so slow drift in the signal can raise or "
            "lower the decoder's score. This is only a risk, and is not proven."
        )
    return None


def _test_prediction_from_time(
    dataset: TrialsAndFolds, true_and_shuffled: np.ndarray
) -> _ProbeTest:
    """Test several simple classifiers (probes) that see only the time of recording.

    Each probe gets a permutation test. The test that best shows a confound is returned.

    Args:
        dataset: The trials and folds.
        true_and_shuffled: The labels, with a row for each trial. The first column contains the true
            labels, and the other columns contain shuffles of them.
    """
    y = dataset.one_row_per_trial["y"].to_numpy()
    perfect_statistic = _statistic_of_perfect_classifier(y)
    probes = _score_probes(dataset, true_and_shuffled)
    tests = []
    for probe in probes:
        # The other probes' scores are needed to correct the p value for multiple testing.
        other_scores = [other.scores for other in probes if other is not probe]
        # To matter, a probe must reach the fraction `min_effect` of a perfect result.
        min_statistic = probe.min_effect * perfect_statistic
        outcome = permutation_test(probe.scores, min_statistic, other_scores)
        tests.append(_ProbeTest(probe.description, outcome))
    return _merge_tests_for_report(tests)


def _statistic_of_perfect_classifier(y: np.ndarray) -> float:
    """Return the test statistic of a classifier that always predicts the labels `y` correctly.

    The statistic is a mean over trials: the probability given to the correct class, minus that
    class's share of all trials. With two balanced classes, a perfect classifier gets 1 - 0.5.
    """
    class_shares = np.bincount(y) / len(y)
    mean_share_of_correct_class = np.square(class_shares).sum()
    return 1 - mean_share_of_correct_class


def _merge_tests_for_report(tests: list[_ProbeTest]) -> _ProbeTest:
    """Return the test that best shows a confound of time, with subjects that other tests flagged.

    Each test is of one simple classifier (a probe) that predicts the class from the time of
    recording. The most accurate of the significant probes is chosen. If none is significant, the
    choice is among those that score far above guessing. Otherwise, the first test is returned.
    """
    significant = [test for test in tests if test.outcome.beats_shuffled_labels]
    far_above_guessing = [test for test in tests if test.outcome.subjects_far_above_chance]
    candidates = significant or far_above_guessing
    if not candidates:
        return tests[0]
    best = max(candidates, key=lambda test: test.outcome.metrics["score"])
    # A subject is flagged as confounded if any significant probe flags it, not only the best one.
    subjects = dict(best.outcome.subjects)
    for test in significant:
        for name, subject in test.outcome.subjects.items():
            if subject["flagged"] and not subjects[name]["flagged"]:
                subjects[name] = subject
    return _ProbeTest(best.description, replace(best.outcome, subjects=subjects))


def _score_probes(dataset: TrialsAndFolds, true_and_shuffled: np.ndarray) -> list[_ScoredProbe]:
    """Score several simple classifiers (probes) that predict the class from time, without EEG.

    The first column of `true_and_shuffled` contains the true labels, and the others are shuffles.
    Each probe is returned with `min_effect`, the smallest gain over chance that matters for it.
    """
    trials = dataset.one_row_per_trial
    session = trials["session_index"].to_numpy()
    probes = []
    trains_on_test_session = any(
        session[test[0]] in session[train] for train, test in dataset.splits
    )
    if trains_on_test_session:
        # This probe copies the class of a training trial that was recorded near the test trial.
        probes.append(_score_nearest_trials(dataset, true_and_shuffled))
    descriptions = {"session_index": "how early or late the trial came in its session"}
    if trials["run_index"].nunique() > trials["session_index"].nunique():
        descriptions["run_index"] = "how early or late the trial came in its EEG run"
    for column, description in descriptions.items():
        trial_order = trials.groupby(column)["order_in_session"]
        length = trial_order.transform("size").to_numpy()
        position = (trial_order.rank().to_numpy() - 0.5) / length  # This runs from 0 to 1.
        # These probes copy the class of training trials at a similar position, up to `radius`
        # trials away. A wide radius finds a class that slowly becomes more common. A narrow one
        # finds short blocks of one class, as in AAAABBBB.
        wide_radius = np.maximum(WIDE_FRACTION * length, NEAR_TRIALS)
        narrow_radius = np.full(len(trials), NEAR_TRIALS)
        for radius, min_effect in (
            (wide_radius, MIN_EFFECT),
            (narrow_radius, MIN_SHORT_RANGE_EFFECT),
        ):
            probe = partial(time_probes.vote_by_position, position, length, radius)
            scores = score_probe(dataset, dataset.splits, probe, true_and_shuffled)
            probes.append(_ScoredProbe(description, scores, min_effect))
    return probes


def _score_nearest_trials(dataset: TrialsAndFolds, true_and_shuffled: np.ndarray) -> _ScoredProbe:
    """Score a classifier that copies the class of a training trial recorded near the test trial.

    There are two variants. One copies from any training trial of the nearest EEG run, and the other
    from only the few nearest trials. Their scores are combined into one result.

    Args:
        dataset: The trials and folds.
        true_and_shuffled: The labels, with a row for each trial. The first column contains the true
            labels, and the other columns contain shuffles of them.
    """

    def score_variant(whole_run: bool) -> ProbeScores:
        """Score copying from the whole EEG run, or from only the few nearest trials."""
        classifier = partial(time_probes.vote_by_neighbours, dataset, whole_run)
        # `sample_prediction` copies the class of one random neighbour. The neighbours' majority
        # would be biased: in ABABA, holding out the middle A leaves too few As around it.
        return score_probe(
            dataset, dataset.splits, classifier, true_and_shuffled, sample_prediction=True
        )

    by_run, by_trials = score_variant(whole_run=True), score_variant(whole_run=False)
    combined = ProbeScores(
        subjects=by_run.subjects,
        # The p value is computed from this number. Averaging lets one test cover both variants.
        statistic=(by_run.statistic + by_trials.statistic) / 2,
        # The accuracy shows how far time alone can get, so the better variant counts.
        accuracy=np.maximum(by_run.accuracy, by_trials.accuracy),
        n_trials=by_run.n_trials,
    )
    description = "the classes of the training trials that were recorded closest in time"
    return _ScoredProbe(description, combined, MIN_EFFECT)


def _do_classes_come_in_blocks(dataset: TrialsAndFolds, true_and_shuffled: np.ndarray) -> bool:
    """Return whether consecutive trials share a class far more often than with shuffled labels.

    An example is the sequence AAAABBBB. The first column of `true_and_shuffled` contains the true
    labels, and the other columns contain shuffles. Duplicate trials are left out.
    """
    trials = dataset.one_row_per_trial[dataset.is_not_duplicate].sort_values(
        ["session_index", "order_in_session"]
    )
    labels, session = true_and_shuffled[trials.index], trials["session_index"].to_numpy()
    is_repeat, is_same_session = labels[1:] == labels[:-1], session[1:] == session[:-1]
    repeat_rates = is_repeat[is_same_session].mean(axis=0)
    true_rate, shuffled_rate = repeat_rates[0], repeat_rates[1:].mean()
    p = np.mean(repeat_rates >= true_rate)
    # `check_order` has already made one test at `ALPHA`. A stricter level here limits false alarms.
    is_significant = p <= ALPHA / 2
    # The gain is large if it goes a good part of the way from the shuffled rate to 100%.
    gain, largest_possible_gain = true_rate - shuffled_rate, 1 - shuffled_rate
    is_large = gain >= MIN_SHORT_RANGE_EFFECT * largest_possible_gain
    return bool(is_significant and is_large)


def _do_run_names_hide_order(dataset: TrialsAndFolds) -> bool:
    """Return whether the EEG runs seem to be named by class, which hides the order of recording.

    The runs are numbered by sorting their names. But files such as left_1, left_2, right_1 and
    right_2 sort by class, whatever the order of recording was. The sign of such names is that each
    run has one class, and that the sorted runs of each class are all next to each other.
    """
    trials, run_index = dataset.one_row_per_trial, dataset.one_row_per_trial["run_index"].to_numpy()
    n_classes_by_run = trials.groupby("run_index")["y"].nunique()
    if (n_classes_by_run > 1).any():
        return False
    # If a fold trains and tests within one run, knowing the run is enough to know the class. That
    # confound can be shown without the order of the runs, so nothing is hidden.
    if any(np.isin(run_index[test], run_index[train]).any() for train, test in dataset.splits):
        return False
    for _, y in trials.sort_values("run_index").groupby("session_index")["y"]:
        n_blocks = y.diff().ne(0).sum()  # AABB has two blocks, and ABAB has four.
        if n_blocks != y.nunique():
            return False
    return True


def _are_classes_missing_from_held_out_runs(dataset: TrialsAndFolds) -> bool:
    """Return whether a fold tests on a held-out EEG run, and most runs contain only some classes.

    For example, the runs of a session alternate between left/right and hands/feet, and a fold tests
    on one run after training on the others. "Most" means runs with more than half of all trials.
    """
    trials = dataset.one_row_per_trial
    run_index, session_index = trials["run_index"].to_numpy(), trials["session_index"].to_numpy()

    def tests_on_held_out_run(train: np.ndarray, test: np.ndarray) -> bool:
        """Return whether a fold trains on the test session, but not on every tested EEG run."""
        trains_on_test_session = session_index[test[0]] in session_index[train]
        return trains_on_test_session and not np.isin(run_index[test], run_index[train]).all()

    if not any(tests_on_held_out_run(train, test) for train, test in dataset.splits):
        return False
    # The arrays below have a value for each trial, which describes that trial's session or run.
    n_classes_in_session = trials.groupby("session_index")["y"].transform("nunique")
    n_classes_in_run = trials.groupby("run_index")["y"].transform("nunique")
    run_lacks_a_class = n_classes_in_run < n_classes_in_session
    # An EEG run with too few examples to contain every class does not count. An example is a trial,
    # or one window of it if the trials were cut into windows.
    n_examples_in_run = np.bincount(dataset.run_index_of_window)[run_index]
    run_is_long_enough = n_examples_in_run > n_classes_in_session
    fraction_of_trials = (run_lacks_a_class & run_is_long_enough).mean()
    return bool(fraction_of_trials > 0.5)
