"""Trains and tests probes: small linear decoders that each read one part of the signal.

A probe is a ridge regression, trained and tested on the folds of the audited training run.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mi_lightning.analysis.audit import shuffling
from mi_lightning.analysis.audit.design import Split, TrialsAndFolds
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.errors import format_list

SHRINKAGE = 0.3
TRIALS_PER_CLASS = 4  # A group of neighbouring trials has about this many trials per class.
_MIN_MIXED_FRACTION = 0.25  # A test needs this fraction of trials in groups of mixed classes.


def _neighbour_group_of_trial(dataset: TrialsAndFolds) -> np.ndarray:
    """Divide each EEG run into small groups of consecutive trials, and return each trial's group.

    A permutation test shuffles labels only within a group. A feature that only drifts over time
    then scores equally well with shuffled labels, so it is not reported. `check_order` looks for
    such drift separately.
    """
    trials = dataset.one_row_per_trial
    runs = trials.groupby("run_index")
    n_trials_in_run = runs["y"].transform("size")
    if (n_trials_in_run == 1).all():  # Each trial is a file of its own, so their order is unknown.
        return trials["session_index"].to_numpy()
    trials_per_group = TRIALS_PER_CLASS * len(dataset.trials.classes)
    n_groups_in_run = (n_trials_in_run // trials_per_group).clip(lower=1)
    place_in_run = runs.cumcount()
    group_in_run = place_in_run * n_groups_in_run // n_trials_in_run
    return trials.groupby(["run_index", group_in_run]).ngroup().to_numpy()


def probe_accuracy(
    dataset: TrialsAndFolds, features: np.ndarray, is_usable: np.ndarray | None = None
) -> np.ndarray:
    """Train and test a small linear decoder, and return each subject's balanced accuracy.

    Args:
        dataset: The trials and folds.
        features: The decoder's input, as (trial, ...).
        is_usable: A mask of the trials to use, or None for all.
    """
    splits = _usable_splits(dataset, is_usable)
    if not splits:  # This happens if every test trial is a copy of another trial.
        return np.full(1, np.nan)
    probe = partial(_fit_ridge, _standardise_by_session(dataset, features, is_usable))
    # `score_probe` scores each column of a matrix of labels. Here that matrix has a single column.
    true_labels = dataset.one_row_per_trial["y"].to_numpy()[:, None]
    return shuffling.score_probe(dataset, splits, probe, true_labels).accuracy[0]


def run_probe(
    dataset: TrialsAndFolds,
    description: str,
    features: np.ndarray,
    channels: Sequence[str],
    is_usable: np.ndarray | None = None,
) -> Finding:
    """Test whether some features predict the class better than they predict shuffled labels.

    The features come from a signal that should not reveal the class, such as eye movements. So if
    they do predict it, the finding reports a confound.

    Args:
        dataset: The trials and folds.
        description: What the features are, for the user, such as "the power above 35 Hz".
        features: The features, as (trial, channel, ...).
        channels: The name of each channel in `features`.
        is_usable: A mask of the trials to use, or None for all. Duplicate trials are never used.

    Returns:
        The finding, without any advice.
    """
    splits = _usable_splits(dataset, is_usable)
    if not splits:
        return Finding.cannot_tell(
            "This check could not be done, because no fold has enough trials to train and test on. "
            f"A trial counts only if it contains {description}, and is not a copy of another trial."
        )
    y = dataset.one_row_per_trial["y"].to_numpy()
    is_used = (
        dataset.is_not_duplicate if is_usable is None else dataset.is_not_duplicate & is_usable
    )
    # Labels are shuffled only within a stratum, which is a small group of neighbouring trials. An
    # unused trial gets a negative stratum number of its own, so its label never moves.
    strata = np.where(is_used, _neighbour_group_of_trial(dataset), -1 - np.arange(len(y)))
    n_classes_in_stratum = (
        dataset.one_row_per_trial["y"].groupby(strata).transform("nunique").to_numpy()
    )
    # Shuffling can change a trial's label only if its stratum has more than one class.
    fraction_that_can_change = np.mean(n_classes_in_stratum[is_used] > 1)
    introduction = f"As a check, a simple classifier was given only {description}."
    if not shuffling.can_be_shuffled(y, strata) or fraction_that_can_change < _MIN_MIXED_FRACTION:
        accuracy = probe_accuracy(dataset, features, is_used).mean()
        return Finding.cannot_tell(
            f"{introduction} It predicts the class with a balanced accuracy of {accuracy:.1%}. "
            "That score cannot be judged, because too few neighbouring trials differ in class, as "
            "when the classes are recorded in long blocks. A real difference between the classes "
            "then looks the same as slow drift in the signal."
        )
    scaled = _standardise_by_session(dataset, features, is_used)
    outcome, best_feature = _test_features(
        dataset, splits, scaled, shuffling.add_shuffles(y, strata)
    )
    sentence = (
        f"{introduction} It predicts the class with a balanced accuracy of {outcome.scores_text}."
    )
    is_confounded = outcome.beats_shuffled_labels
    if is_confounded and len(set(channels)) > 1:
        n_features_per_channel = features[0, 0].size
        best_channel = channels[best_feature // n_features_per_channel]
        sentence += f" The difference between the classes shows most at {best_channel}."
    if outcome.subjects_far_above_chance and not is_confounded:
        return _high_but_not_significant(sentence, outcome)
    if not is_confounded:
        sentence += (
            " The true labels do not score significantly higher, so this check found no confound."
        )
    return Finding(is_confounded, sentence, metrics=outcome.metrics, subjects=outcome.subjects)


def _test_features(
    dataset: TrialsAndFolds,
    splits: list[Split],
    features: np.ndarray,
    true_and_shuffled: np.ndarray,
) -> tuple[shuffling.PermutationResult, int]:
    """Do a permutation test of whether `features`, as (trial, feature), predict the class.

    Ridge regression combines many weak features, but can miss a single strong electrode. So the
    test statistic is the sum of two z-scores: that of the regression, and that of the best feature.

    Args:
        dataset: The data set, which gives the classes and each trial's subject.
        splits: The training and test trials of each fold.
        features: The standardised features.
        true_and_shuffled: The labels. The first column is true, and the others are shuffles of it.

    Returns:
        The result of the test, and the index of the feature that best predicts the true labels.
    """
    ridge = shuffling.score_probe(dataset, splits, partial(_fit_ridge, features), true_and_shuffled)
    # In the arrays below, row 0 is for the true labels, and each other row is for one shuffle.
    by_subject = _score_single_features(dataset, splits, features, true_and_shuffled)
    best_by_subject = [by_subject[name].max(axis=1) for name in ridge.subjects]  # Over features.
    ridge_z = shuffling.z_scores(ridge.statistic)  # This has a column for each subject.
    best_feature_z = shuffling.z_scores(np.stack(best_by_subject, axis=1))
    statistic = ridge_z + best_feature_z
    combined = shuffling.ProbeScores(ridge.subjects, statistic, ridge.accuracy, ridge.n_trials)
    outcome = shuffling.permutation_test(combined)
    true_label_scores = np.sum([scores[0] for scores in by_subject.values()], axis=0)
    return outcome, int(true_label_scores.argmax())


def _high_but_not_significant(sentence: str, outcome: shuffling.PermutationResult) -> Finding:
    """Return the finding "Cannot tell" for a score that is high, but not significant.

    A classifier that saw only the suspected signal, such as eye movements, scored far above
    guessing, but not significantly above its score with shuffled labels. Slow drift can cause that.
    Labels are shuffled only among neighbouring trials, so a class that was common early in a run
    is still common there after a shuffle. Drift then predicts the shuffled labels too.

    Args:
        sentence: The text that states the classifier's accuracy. The reason for doubt is appended.
        outcome: The result of the permutation test.
    """
    subjects = dict(outcome.subjects)
    for name in outcome.subjects_far_above_chance:
        subjects[name] = subjects[name] | {"flagged": None}  # None means "cannot tell".
    chance_text = f"the {outcome.metrics['chance']:.1%} expected from guessing"
    if len(outcome.subjects_far_above_chance) < len(subjects):
        chance_text += f" in subject {format_list(outcome.subjects_far_above_chance, 10)}"
    sentence += (
        " The result is unclear. The true labels do not score significantly higher than the "
        "shuffled ones, so no confound is proven. Yet the classifier scores far above "
        f"{chance_text}, although its input should not reveal the class. The reason may be luck, "
        "or slow drift in the signal, which can raise the score for shuffled labels too. The check "
        "'Order' shows whether drift could reveal the class."
    )
    return Finding.cannot_tell(sentence, caution=True, metrics=outcome.metrics, subjects=subjects)


def _usable_splits(dataset: TrialsAndFolds, is_usable: np.ndarray | None) -> list[Split]:
    """Return each fold's training and test trials, keeping only those where `is_usable` is True.

    If `is_usable` is None, all are kept. A fold is dropped if fewer than two training trials or no
    test trial remains.
    """
    if is_usable is None:
        return dataset.splits
    splits = [(train[is_usable[train]], test[is_usable[test]]) for train, test in dataset.splits]
    return [(train, test) for train, test in splits if len(train) > 1 and len(test)]


def _standardise_by_session(
    dataset: TrialsAndFolds, features: np.ndarray, is_usable: np.ndarray | None
) -> np.ndarray:
    """Standardise the features robustly within each session, and return them as (trial, feature).

    No labels are used. Outliers are clipped at three standard deviations.

    Args:
        dataset: The trials and folds. It gives the session of each trial.
        features: The features, as (trial, ...).
        is_usable: A mask of the trials to use, or None for all. The other trials get zeros.
    """
    features = features.reshape(len(features), -1)
    scaled = np.zeros(features.shape)
    for rows in dataset.one_row_per_trial.groupby("session_index").indices.values():
        if is_usable is not None:
            rows = rows[is_usable[rows]]
        if len(rows):
            # For normal data, these percentiles lie one standard deviation from the median.
            low, middle, high = np.percentile(features[rows], [16, 50, 84], axis=0)
            two_stds = high - low + 1e-9
            scaled[rows] = np.clip(2 * (features[rows] - middle) / two_stds, -3, 3)
    return scaled


def _fit_ridge(scaled: np.ndarray, train: np.ndarray, test: np.ndarray) -> shuffling.VoteFunction:
    """Solve a ridge regression once, and return a function from training labels to test outputs.

    A permutation test needs the outputs for hundreds of shuffles of the labels. The outputs are
    linear in the labels, so one solution serves them all.

    The returned function receives a 0/1 mask of one class's training trials, with a column for each
    shuffle. It returns the regression's output for that class, as (test trial, shuffle).

    Args:
        scaled: The standardised features, as (trial, feature).
        train: The rows to train on.
        test: The rows to predict.
    """
    mean, n_features = scaled[train].mean(0), scaled.shape[1]
    x_train, x_test = scaled[train] - mean, scaled[test] - mean
    penalty = SHRINKAGE * max(len(train), n_features)
    if n_features <= len(train):
        covariance = x_train.T @ x_train + penalty * np.eye(n_features)
        # The outputs are x_test @ inverse(covariance) @ x_train.T @ labels. The two factors before
        # the labels are kept apart, because their product would be a large n_test x n_train matrix.
        factors = [np.linalg.solve(covariance, x_test.T).T, x_train.T]
    else:
        # With more features than trials, the dual form of the equations is smaller.
        gram = x_train @ x_train.T + penalty * np.eye(len(train))
        factors = [np.linalg.solve(gram, x_train @ x_test.T).T]
    factors = [factor.astype(np.float32) for factor in factors]
    return lambda in_class: np.linalg.multi_dot([*factors, in_class])


def _score_single_features(
    dataset: TrialsAndFolds,
    splits: list[Split],
    features: np.ndarray,
    true_and_shuffled: np.ndarray,
) -> dict[str, np.ndarray]:
    """Score how well each feature alone predicts the class, with true and with shuffled labels.

    A feature scores high if the training and the test trials show the same pattern. For example,
    the feature is above average for "left hand" in both.

    Args:
        dataset: The data set, which gives the classes and each trial's subject.
        splits: The training and test trials of each fold.
        features: The standardised features, as (trial, feature).
        true_and_shuffled: Many versions of the labels, as (trial, version). Version 0 is the true
            one, and each other version is a shuffle of it.

    Returns:
        For each subject, the scores as (version, feature). Each feature's scores are standardised
        over the versions, so that features can be compared.
    """
    subject_of_trial = dataset.one_row_per_trial["subject"].to_numpy()
    classes = np.arange(len(dataset.trials.classes))

    def sum_by_class(rows: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Sum `features - mean` over the trials of each class, as (class, version, feature)."""
        labels = true_and_shuffled[rows].T  # (version, trial)
        is_in_class = classes[:, None, None] == labels  # (class, version, trial)
        deviations = features[rows] - mean  # (trial, feature)
        return is_in_class.astype(np.float32) @ deviations.astype(np.float32)

    totals: dict[str, np.ndarray] = {}
    for train, test in splits:
        mean = features[train].mean(axis=0)
        # Only the training side is averaged, so that every test trial counts the same in the total.
        train_deviations = sum_by_class(train, mean) / len(train)
        for subject in set(subject_of_trial[test]):
            test_deviations = sum_by_class(test[subject_of_trial[test] == subject], mean)
            # The product is positive where training and testing deviate in the same direction.
            agreement = (train_deviations * test_deviations).sum(axis=0)
            totals[subject] = totals.get(subject, 0) + agreement
    return {subject: shuffling.z_scores(total) for subject, total in totals.items()}
