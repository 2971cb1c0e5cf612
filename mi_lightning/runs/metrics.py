"""Computes scores from a table of predictions, first for each subject and then across subjects.

The scores equal scikit-learn's. They are computed here because scikit-learn's import and input
checks would take longer than a classical fit.
"""

import numpy as np
import pandas as pd

from mi_lightning.data.names import natural_order

METRICS = ("accuracy", "balanced_accuracy", "kappa", "mcc", "precision", "recall", "f1", "auc")


def score(predictions: pd.DataFrame) -> dict[str, float]:
    """Return each of `METRICS` for a table of predictions.

    Precision, recall, F1 and the one-against-rest AUC are means over the classes that occur among
    the labels. A score that is undefined is NaN, but an undefined MCC is 0, as in scikit-learn.

    Args:
        predictions: A row for each trial, with `label`, `predicted` and `p_CLASS` for each class.
    """
    labels = predictions["label"].to_numpy(str)
    predicted = predictions["predicted"].to_numpy(str)
    classes, confusion = _confusion_matrix(labels, predicted)
    n_trials = len(labels)
    n_correct = confusion.diagonal()
    n_true, n_predicted = confusion.sum(axis=1), confusion.sum(axis=0)
    present = n_true > 0

    def mean_over_classes(denominators: np.ndarray) -> float:
        """Divide each class's correct count by its denominator, and average over the classes."""
        return np.mean(n_correct[present] / denominators[present])

    # Kappa and the Matthews correlation divide the same excess over chance agreement.
    chance_agreement = n_true @ n_predicted
    excess = n_trials * n_correct.sum() - chance_agreement
    kappa_scale = n_trials**2 - chance_agreement
    mcc_scale = np.sqrt((n_trials**2 - n_true @ n_true) * (n_trials**2 - n_predicted @ n_predicted))
    auc = np.nan
    if present.sum() > 1:
        areas = [_roc_auc(labels == name, predictions[f"p_{name}"]) for name in classes[present]]
        auc = float(np.mean(areas))
    recall = mean_over_classes(n_true)
    scores = {
        "accuracy": n_correct.sum() / n_trials,
        "balanced_accuracy": recall,
        "kappa": excess / kappa_scale if kappa_scale else np.nan,
        "mcc": excess / mcc_scale if mcc_scale else 0,
        "precision": mean_over_classes(np.maximum(n_predicted, 1)),
        "recall": recall,
        "f1": mean_over_classes((n_true + n_predicted) / 2),
        "auc": auc,
    }
    return {name: float(scores[name]) for name in METRICS}


def _confusion_matrix(labels: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted classes, and the trial counts with shape (true class, predicted class)."""
    classes, codes = np.unique(np.concatenate([labels, predicted]), return_inverse=True)
    true_codes, predicted_codes = codes.reshape(2, -1)
    confusion = np.zeros((len(classes), len(classes)))
    np.add.at(confusion, (true_codes, predicted_codes), 1)
    return classes, confusion


def _roc_auc(is_positive: np.ndarray, scores: pd.Series) -> float:
    """Return the area under the ROC curve.

    It is the probability that a positive trial scores above a negative one. A tie counts as half.
    """
    positives = scores.to_numpy()[is_positive]
    negatives = np.sort(scores.to_numpy()[~is_positive])
    n_below = negatives.searchsorted(positives, "left")
    n_below_or_tied = negatives.searchsorted(positives, "right")
    return (n_below + n_below_or_tied).mean() / (2 * len(negatives))


def subject_scores(predictions: pd.DataFrame) -> pd.DataFrame:
    """Return a table with a row for each subject and a column for each metric.

    For each seed, the predictions from all of a subject's folds are scored together. The scores are
    then averaged over the seeds.
    """
    rows = [
        {"subject": subject, **score(part)}
        for (subject, _), part in predictions.groupby(["subject", "seed"])
    ]
    return pd.DataFrame(rows).groupby("subject").mean().loc[natural_order(predictions["subject"])]


def across_subjects(scores: pd.DataFrame) -> dict[str, dict[str, float | None]]:
    """Return each metric's `mean` and sample `std`, from `scores` with a row for each subject.

    A value is None where it is undefined, such as the standard deviation of a single subject.
    """
    statistics = {}
    for name, column in scores.agg(["mean", "std"]).items():
        statistics[name] = {
            key: None if np.isnan(value) else float(value) for key, value in column.items()
        }
    return statistics
