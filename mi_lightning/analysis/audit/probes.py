"""Trains and tests probes: small linear decoders that each read one part of the signal.

A probe is a ridge regression, trained and tested on the folds of the audited training run.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mi_lightning.analysis.audit import shuffling
from mi_lightning.analysis.audit.design import Design, Split
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.errors import format_list

SHRINKAGE = 0.3
TRIALS_PER_CLASS = 4  # A stretch of neighbouring trials has about this many trials per class.
_MIN_MIXED_FRACTION = 0.25  # A test needs this fraction of the units in stretches of mixed classes.


def stretches(design: Design) -> np.ndarray:
    """Divide each EEG run into short stretches of neighbouring trials, and number the stretches.

    The result is the stretch number for each trial (each row of `design.units`). The permutation
    test shuffles labels only within a stretch. A feature that only drifts over time then scores
    equally well with shuffled labels, so it is not reported here. The audit has a separate check,
    called `order`, for such drift.
    """
    units = design.units
    runs = units.groupby("run_index")
    has_single_trial_runs = (
        runs["y"].transform("size").groupby(units["session_index"]).transform("max") == 1
    )
    if has_single_trial_runs.all():  # Each trial is a file of its own, so their order is unknown.
        return units["session_index"].to_numpy()
    size = runs["y"].transform("size")
    n_stretches = (size // (TRIALS_PER_CLASS * len(design.trials.classes))).clip(lower=1)
    return units.groupby(["run_index", runs.cumcount() * n_stretches // size]).ngroup().to_numpy()


def accuracy(design: Design, values: np.ndarray, kept: np.ndarray | None = None) -> np.ndarray:
    """Train and test a small linear decoder on `values`, and return each subject's score.

    The score is balanced accuracy. No permutation test is done.

    Args:
        design: The trials and folds.
        values: The features, as (unit, ...). A unit is one trial with all its windows.
        kept: A mask of the units to use, or None for all.
    """
    labels, splits = design.units["y"].to_numpy()[:, None], _splits(design, kept)
    if not splits:  # This happens if every test trial is a copy of another trial.
        return np.full(1, np.nan)
    probe = partial(_ridge, _scaled(design, values, kept))
    return shuffling.score(design, splits, probe, labels).accuracy[0]


def run_probe(
    design: Design,
    description: str,
    values: np.ndarray,
    channels: Sequence[str],
    kept: np.ndarray | None = None,
) -> Finding:
    """Test whether some features predict the class better than they predict shuffled labels.

    Args:
        design: The trials and folds.
        description: The words for the features that start the finding's sentence, such as "Power
            above 35 Hz".
        values: The features, as (unit, channel, ...). A unit is one trial with all its windows.
        channels: The name of each channel in `values`.
        kept: A mask of the units to use, or None for all.

    Returns:
        The finding, without any advice.
    """
    y, strata, splits = design.units["y"].to_numpy(), stretches(design), _splits(design, kept)
    kept = design.originals if kept is None else design.originals & kept
    # Labels are shuffled only among neighbouring trials with the same number in `strata`. A trial
    # that is not kept gets a number of its own, so its label never moves.
    strata = np.where(kept, strata, -1 - np.arange(len(y)))
    mixed = design.units["y"].groupby(strata).transform("nunique").to_numpy() > 1
    if not splits:
        return Finding(
            None,
            f"{description} cannot be checked, because no fold has both training trials and test "
            "trials that contain this signal.",
        )
    if not shuffling.can_be_shuffled(y, strata) or mixed[kept].mean() < _MIN_MIXED_FRACTION:
        return Finding(
            None,
            f"{description} was used alone to predict the class. The balanced accuracy is "
            f"{accuracy(design, values, kept).mean():.1%}. That score may come from luck or from "
            "slow drift. To rule these out, the labels of neighbouring trials would have to be "
            "shuffled, but too few neighbouring trials differ in class.",
        )
    scaled, labellings = _scaled(design, values, kept), shuffling.shuffled(y, strata)
    scores = shuffling.score(design, splits, partial(_ridge, scaled), labellings)
    # Ridge regression combines many weak features, but can miss a single strong electrode.
    singles = _single_feature_margins(design, splits, scaled, labellings)
    best = np.stack([singles[subject].max(1) for subject in scores.subjects], 1)
    margin = shuffling.standardised(scores.margin) + shuffling.standardised(best)
    outcome = shuffling.permutation_test(replace(scores, margin=margin))
    sentence = (
        f"{description} was used alone to predict the class. The balanced accuracy is "
        f"{outcome.evidence}."
    )
    if outcome.flagged and len(set(channels)) > 1:
        best_channel = (
            np.sum([margins[0] for margins in singles.values()], 0).argmax() // values[0, 0].size
        )
        sentence += f" The difference between the classes shows most at {channels[best_channel]}."
    if outcome.above_chance and not outcome.flagged:
        return _doubtful_finding(sentence, outcome)
    return Finding(outcome.flagged, sentence, metrics=outcome.metrics, subjects=outcome.subjects)


def _doubtful_finding(sentence: str, outcome: shuffling.PermutationResult) -> Finding:
    """Return the finding "Cannot tell" for a score that is high, but not significant.

    The score is far above chance, but not significantly above the score with shuffled labels. The
    reason for the doubt is added to `sentence`.
    """
    subjects = dict(outcome.subjects)
    for name in outcome.above_chance:
        subjects[name] = subjects[name] | {"flagged": None}
    level = f"the {outcome.metrics['chance']:.1%} expected from guessing"
    if len(outcome.above_chance) < len(subjects):
        level += f" in subject {format_list(outcome.above_chance, 10)}"
    sentence += (
        f" A confound is still possible, because that accuracy is far above {level}. A "
        "confound is something other than imagery that predicts the class. The cause may be luck, "
        "or a signal that drifts over time. See the result of the order check, which looks for "
        "confounds with time."
    )
    return Finding(None, sentence, caution=True, metrics=outcome.metrics, subjects=subjects)


def _splits(design: Design, kept: np.ndarray | None) -> list[Split]:
    """Return each fold's training and test indices, keeping only those where `kept` is True.

    If `kept` is None, all are kept. A fold is dropped if fewer than two training indices or no test
    index remains.
    """
    if kept is None:
        return design.splits
    parts = [(train[kept[train]], test[kept[test]]) for train, test in design.splits]
    return [(train, test) for train, test in parts if len(train) > 1 and len(test)]


def _scaled(design: Design, values: np.ndarray, kept: np.ndarray | None) -> np.ndarray:
    """Standardise the features robustly within each session, and return them as (unit, feature).

    A unit is one trial with all its windows. No labels are used. Outliers are clipped at three
    standard deviations.
    """
    values, scaled = values.reshape(len(values), -1), np.zeros((len(values), values[0].size))
    for rows in design.units.groupby("session_index").indices.values():
        if kept is not None:
            rows = rows[kept[rows]]
        if len(rows):
            # For normal data, these percentiles lie one standard deviation from the median.
            low, middle, high = np.percentile(values[rows], [16, 50, 84], axis=0)
            scaled[rows] = np.clip(2 * (values[rows] - middle) / (high - low + 1e-9), -3, 3)
    return scaled


def _ridge(scaled: np.ndarray, train: np.ndarray, test: np.ndarray) -> shuffling.Voter:
    """Fit a ridge regression on the rows `train` of `scaled`, to predict the rows `test`.

    The result is a function. Its input has a row for each training trial, and a column for each
    version of the labels (true or shuffled). An entry is 1 if the trial has a given class, and
    otherwise 0. Its output is each test trial's score for that class. Ridge regression is linear in
    the labels, so the equations are solved only once for all shuffles of the labels.
    """
    mean, n_features = scaled[train].mean(0), scaled.shape[1]
    x_train, x_test = scaled[train] - mean, scaled[test] - mean
    penalty = SHRINKAGE * max(len(train), n_features)
    if n_features <= len(train):
        # The two factors are kept apart, as their product would grow with the square of the trials.
        weights = np.linalg.solve(x_train.T @ x_train + penalty * np.eye(n_features), x_test.T).T
        factors = [weights, x_train.T]
    else:
        factors = [
            np.linalg.solve(
                x_train @ x_train.T + penalty * np.eye(len(train)), x_train @ x_test.T
            ).T
        ]
    factors = [factor.astype(np.float32) for factor in factors]
    return lambda in_class: np.linalg.multi_dot([*factors, in_class])


def _single_feature_margins(
    design: Design, splits: list[Split], scaled: np.ndarray, labellings: np.ndarray
) -> dict[str, np.ndarray]:
    """Measure how well each feature alone predicts the class, with true and shuffled labels.

    The measure, called the margin, is high if a feature's class means deviate in the same direction
    in the training trials and in the test trials.

    Returns:
        For each subject, the margins as (labelling, feature). The first labelling is the true
        labels, and the others are shuffles of them. The margins are z-scores over the labellings.
    """
    subject_of, classes = design.units["subject"].to_numpy(), np.arange(len(design.trials.classes))

    def class_sums(rows: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Sum the centred features of each class's trials, as (class, labelling, feature)."""
        members = classes[:, None, None] == labellings[rows].T
        return members.astype(np.float32) @ (scaled[rows] - mean).astype(np.float32)

    totals: dict[str, np.ndarray] = {}
    for train, test in splits:
        mean = scaled[train].mean(0)
        learnt = class_sums(train, mean) / len(train)
        for subject in set(subject_of[test]):
            votes = (learnt * class_sums(test[subject_of[test] == subject], mean)).sum(0)
            totals[subject] = totals.get(subject, 0) + votes
    return {subject: shuffling.standardised(total) for subject, total in totals.items()}
