"""Trains and tests probes: small linear decoders that each read one part of the signal.

A probe is a ridge regression, trained and tested on the folds of the audited training run.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mi_lightning.analysis.audit import shuffling
from mi_lightning.analysis.audit.design import Design, Split
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.errors import format_list

SHRINKAGE = 0.3
TRIALS_PER_CLASS = 4  # A stretch of neighbouring trials has about this many trials per class.
_MIN_MIXED_FRACTION = 0.25  # A test needs this fraction of trials in stretches of mixed classes.


def _number_stretches(design: Design) -> np.ndarray:
    """Divide each EEG run into short stretches of neighbouring trials, and number the stretches.

    The result is the stretch number for each trial. A permutation test shuffles labels only within
    a stretch. A feature that only drifts over time then scores equally well with shuffled labels,
    so it is not reported. `check_order` looks for such drift separately.
    """
    trials = design.whole_trials
    runs = trials.groupby("run_index")
    n_trials_in_run = runs["y"].transform("size")
    if (n_trials_in_run == 1).all():  # Each trial is a file of its own, so their order is unknown.
        return trials["session_index"].to_numpy()
    trials_per_stretch = TRIALS_PER_CLASS * len(design.trials.classes)
    n_stretches_in_run = (n_trials_in_run // trials_per_stretch).clip(lower=1)
    place_in_run = runs.cumcount()
    stretch_in_run = place_in_run * n_stretches_in_run // n_trials_in_run
    return trials.groupby(["run_index", stretch_in_run]).ngroup().to_numpy()


def probe_accuracy(
    design: Design, features: np.ndarray, is_usable: np.ndarray | None = None
) -> np.ndarray:
    """Train and test a small linear decoder, and return each subject's balanced accuracy.

    Args:
        design: The trials and folds.
        features: The decoder's input, as (trial, ...).
        is_usable: A mask of the trials to use, or None for all.
    """
    splits = _usable_splits(design, is_usable)
    if not splits:  # This happens if every test trial is a copy of another trial.
        return np.full(1, np.nan)
    probe = partial(_fit_ridge, _standardise_by_session(design, features, is_usable))
    # `score_probe` accepts several columns of labels. Here there is only one, with no shuffles.
    true_labels = design.whole_trials["y"].to_numpy()[:, None]
    return shuffling.score_probe(design, splits, probe, true_labels).accuracy[0]


def run_probe(
    design: Design,
    description: str,
    features: np.ndarray,
    channels: Sequence[str],
    is_usable: np.ndarray | None = None,
) -> Finding:
    """Test whether some features predict the class better than they predict shuffled labels.

    Args:
        design: The trials and folds.
        description: The words for the features that start the finding's sentence, such as "Power
            above 35 Hz".
        features: The features, as (trial, channel, ...).
        channels: The name of each channel in `features`.
        is_usable: A mask of the trials to use, or None for all. Duplicate trials are never used.

    Returns:
        The finding, without any advice.
    """
    splits = _usable_splits(design, is_usable)
    if not splits:
        return Finding.cannot_tell(
            f"{description} cannot be checked, because no fold has both training trials and test "
            "trials that contain this signal."
        )
    y = design.whole_trials["y"].to_numpy()
    is_used = design.is_original if is_usable is None else design.is_original & is_usable
    # Labels are shuffled only within a stratum, which is a short stretch of neighbouring trials. An
    # unused trial gets a negative stratum number of its own, so its label never moves.
    strata = np.where(is_used, _number_stretches(design), -1 - np.arange(len(y)))
    n_classes_in_stratum = design.whole_trials["y"].groupby(strata).transform("nunique").to_numpy()
    mixed_fraction = np.mean(n_classes_in_stratum[is_used] > 1)
    if not shuffling.can_be_shuffled(y, strata) or mixed_fraction < _MIN_MIXED_FRACTION:
        accuracy = probe_accuracy(design, features, is_used).mean()
        return Finding.cannot_tell(
            f"{description} was used alone to predict the class. The balanced accuracy is "
            f"{accuracy:.1%}. That score may come from luck or from "
            "slow drift. To rule these out, the labels of neighbouring trials would have to be "
            "shuffled, but too few neighbouring trials differ in class."
        )
    scaled = _standardise_by_session(design, features, is_used)
    outcome, best_feature = _test_features(
        design, splits, scaled, shuffling.add_shuffles(y, strata)
    )
    sentence = (
        f"{description} was used alone to predict the class. The balanced accuracy is "
        f"{outcome.evidence}."
    )
    is_confounded = outcome.beats_shuffled_labels
    if is_confounded and len(set(channels)) > 1:
        n_features_per_channel = features[0, 0].size
        best_channel = channels[best_feature // n_features_per_channel]
        sentence += f" The difference between the classes shows most at {best_channel}."
    if outcome.subjects_far_above_chance and not is_confounded:
        return _high_but_not_significant(sentence, outcome)
    return Finding(is_confounded, sentence, metrics=outcome.metrics, subjects=outcome.subjects)


def _test_features(
    design: Design, splits: list[Split], features: np.ndarray, true_and_shuffled: np.ndarray
) -> tuple[shuffling.PermutationResult, int]:
    """Do a permutation test of whether `features`, as (trial, feature), predict the class.

    Ridge regression combines many weak features, but can miss a single strong electrode. So the
    test statistic is the sum of two z-scores: that of the regression, and that of the best feature.

    Args:
        design: The trials and folds.
        splits: The training and test trials of each fold.
        features: The standardised features.
        true_and_shuffled: The labels. The first column is true, and the others are shuffles of it.

    Returns:
        The result of the test, and the index of the feature that best predicts the true labels.
    """
    ridge = shuffling.score_probe(design, splits, partial(_fit_ridge, features), true_and_shuffled)
    # Each subject's array has a row for each column of labels, and a column for each feature.
    by_subject = _score_single_features(design, splits, features, true_and_shuffled)
    best_scores = np.stack([by_subject[name].max(axis=1) for name in ridge.subjects], axis=1)
    statistic = shuffling.z_scores(ridge.statistic) + shuffling.z_scores(best_scores)
    combined = shuffling.ProbeScores(ridge.subjects, statistic, ridge.accuracy, ridge.n_trials)
    outcome = shuffling.permutation_test(combined)
    true_label_scores = np.sum([scores[0] for scores in by_subject.values()], axis=0)
    return outcome, int(true_label_scores.argmax())


def _high_but_not_significant(sentence: str, outcome: shuffling.PermutationResult) -> Finding:
    """Return the finding "Cannot tell" for a score that is high, but not significant.

    A classifier that saw only the suspected signal, such as eye movements, scored far above chance.
    But it was not significantly better than with shuffled labels.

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
        f" A confound is still possible, because that accuracy is far above {chance_text}. A "
        "confound is something other than imagery that predicts the class. The cause may be luck, "
        "or a signal that drifts over time. See the result of the order check, which tests "
        "whether the time of recording predicts the class."
    )
    return Finding.cannot_tell(sentence, caution=True, metrics=outcome.metrics, subjects=subjects)


def _usable_splits(design: Design, is_usable: np.ndarray | None) -> list[Split]:
    """Return each fold's training and test trials, keeping only those where `is_usable` is True.

    If `is_usable` is None, all are kept. A fold is dropped if fewer than two training trials or no
    test trial remains.
    """
    if is_usable is None:
        return design.splits
    splits = [(train[is_usable[train]], test[is_usable[test]]) for train, test in design.splits]
    return [(train, test) for train, test in splits if len(train) > 1 and len(test)]


def _standardise_by_session(
    design: Design, features: np.ndarray, is_usable: np.ndarray | None
) -> np.ndarray:
    """Standardise the features robustly within each session, and return them as (trial, feature).

    No labels are used. Outliers are clipped at three standard deviations.

    Args:
        design: The trials and folds. It gives the session of each trial.
        features: The features, as (trial, ...).
        is_usable: A mask of the trials to use, or None for all. The other trials get zeros.
    """
    features = features.reshape(len(features), -1)
    scaled = np.zeros(features.shape)
    for rows in design.whole_trials.groupby("session_index").indices.values():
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

    The outputs are linear in the labels, so one solution serves every shuffle of the labels. The
    function takes 1 for each training trial of one class and 0 for the others, with a column for
    each shuffle. It returns each test trial's output for that class.

    Args:
        scaled: The standardised features, as (trial, feature).
        train: The rows to train on.
        test: The rows to predict.
    """
    mean, n_features = scaled[train].mean(0), scaled.shape[1]
    x_train, x_test = scaled[train] - mean, scaled[test] - mean
    penalty = SHRINKAGE * max(len(train), n_features)
    if n_features <= len(train):
        # Multiplying the two factors now would give a large matrix of n_test x n_train.
        weights = np.linalg.solve(x_train.T @ x_train + penalty * np.eye(n_features), x_test.T).T
        factors = [weights, x_train.T]
    else:
        # With more features than trials, the dual form of the equations is smaller.
        gram = x_train @ x_train.T + penalty * np.eye(len(train))
        factors = [np.linalg.solve(gram, x_train @ x_test.T).T]
    factors = [factor.astype(np.float32) for factor in factors]
    return lambda in_class: np.linalg.multi_dot([*factors, in_class])


def _score_single_features(
    design: Design, splits: list[Split], features: np.ndarray, true_and_shuffled: np.ndarray
) -> dict[str, np.ndarray]:
    """Score how well each feature alone predicts the class, with true and shuffled labels.

    A feature scores high if each class deviates from the mean in the same direction in the training
    trials and in the test trials.

    Args:
        design: The trials and folds.
        splits: The training and test trials of each fold.
        features: The standardised features, as (trial, feature).
        true_and_shuffled: The labels, as (trial, column). The first column contains the true
            labels, and the others contain shuffles of them.

    Returns:
        For each subject, an array of (column, feature). Its values are z-scores over the columns.
    """
    subject_of_trial = design.whole_trials["subject"].to_numpy()
    classes = np.arange(len(design.trials.classes))

    def sum_by_class(rows: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Sum the deviations from `mean` over each class's trials, as (class, column, feature)."""
        is_in_class = classes[:, None, None] == true_and_shuffled[rows].T  # (class, column, trial)
        return is_in_class.astype(np.float32) @ (features[rows] - mean).astype(np.float32)

    totals: dict[str, np.ndarray] = {}
    for train, test in splits:
        mean = features[train].mean(axis=0)
        train_deviations = sum_by_class(train, mean) / len(train)
        for subject in set(subject_of_trial[test]):
            test_deviations = sum_by_class(test[subject_of_trial[test] == subject], mean)
            agreement = (train_deviations * test_deviations).sum(axis=0)
            totals[subject] = totals.get(subject, 0) + agreement
    return {subject: shuffling.z_scores(total) for subject, total in totals.items()}
