"""Scores from a table of predictions. The subject is the unit.

They are scikit-learn's, whose import and checks would cost more than a classical fit.
"""

import numpy as np
import pandas as pd

from mi_lightning.data.names import in_order

METRICS = ("accuracy", "balanced_accuracy", "kappa", "mcc", "precision", "recall", "f1", "auc")


def score(predictions: pd.DataFrame) -> dict[str, float]:
    """Precision, recall, F1 and one-against-rest AUC are macro means. Undefined scores are NaN."""
    truth, predicted = predictions["label"].to_numpy(str), predictions["predicted"].to_numpy(str)
    names, codes = np.unique(np.concatenate([truth, predicted]), return_inverse=True)
    confusion = np.zeros((len(names), len(names)))
    np.add.at(confusion, tuple(codes.reshape(2, -1)), 1)
    right, actual, said, n = confusion.diagonal(), confusion.sum(1), confusion.sum(0), len(truth)
    present = actual > 0
    precision, recall, f1 = (
        np.mean(right[present] / total[present])
        for total in (np.maximum(said, 1), actual, (actual + said) / 2)
    )
    # Kappa and Matthews's correlation scale the same excess over chance agreement.
    excess, room = n * right.sum() - actual @ said, n * n - actual @ said
    spread = np.sqrt((n * n - actual @ actual) * (n * n - said @ said))
    kappa, mcc = excess / room if room else np.nan, excess / spread if spread else 0
    areas = [_area(truth == c, predictions[f"p_{c}"]) for c in names[present] if present.sum() > 1]
    auc = np.mean(areas) if areas else np.nan
    values = right.sum() / n, recall, kappa, mcc, precision, recall, f1, auc
    return dict(zip(METRICS, map(float, values), strict=True))


def _area(is_positive: np.ndarray, scores: pd.Series) -> float:
    """Under the ROC curve: the chance that a positive outscores a negative, ties counting half."""
    negatives, positives = np.sort(scores.to_numpy()[~is_positive]), scores.to_numpy()[is_positive]
    below = negatives.searchsorted(positives, "left") + negatives.searchsorted(positives, "right")
    return below.mean() / (2 * len(negatives))


def subject_scores(predictions: pd.DataFrame) -> pd.DataFrame:
    """A row for each subject: its folds are pooled, and then its seeds averaged."""
    rows = [
        {"subject": subject, **score(part)}
        for (subject, _), part in predictions.groupby(["subject", "seed"])
    ]
    return pd.DataFrame(rows).groupby("subject").mean().loc[in_order(predictions["subject"])]


def across_subjects(scores: pd.DataFrame) -> dict[str, dict[str, float | None]]:
    """Each metric's mean and sample standard deviation; None where there is none."""
    return {
        name: {key: None if np.isnan(value) else float(value) for key, value in column.items()}
        for name, column in scores.agg(["mean", "std"]).items()
    }
