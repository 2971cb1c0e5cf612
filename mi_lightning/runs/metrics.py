"""Scores from a table of predictions. The subject is the unit."""

import warnings

import numpy as np
import pandas as pd
from sklearn import metrics as sk

from mi_lightning.data.names import in_order

METRICS = ("accuracy", "balanced_accuracy", "kappa", "mcc", "precision", "recall", "f1", "auc")


def score(predictions: pd.DataFrame) -> dict[str, float]:
    """Precision, recall, F1 and one-against-rest AUC are macro means. Undefined scores are NaN."""
    truth, predicted = predictions["label"].to_numpy(str), predictions["predicted"].to_numpy(str)
    present = np.unique(truth)
    areas = [
        sk.roc_auc_score(truth == c, predictions[f"p_{c}"]) for c in present if len(present) > 1
    ]
    with warnings.catch_warnings(action="ignore"):
        precision, recall, f1, _ = sk.precision_recall_fscore_support(
            truth, predicted, labels=present, average="macro", zero_division=0
        )
        kappa, mcc = sk.cohen_kappa_score(truth, predicted), sk.matthews_corrcoef(truth, predicted)
    auc = np.mean(areas) if areas else np.nan
    values = np.mean(truth == predicted), recall, kappa, mcc, precision, recall, f1, auc
    return dict(zip(METRICS, map(float, values), strict=True))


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
