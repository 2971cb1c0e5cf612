"""Computes the chance level of accuracy, and tests whether a training run's score is above it.

The chance level is what a decoder would score without reading the signal.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from mi_lightning.data.names import natural_order
from mi_lightning.errors import format_list

TRIAL_COLUMNS = ["subject", "session", "trial"]  # These columns together identify a trial.
# Classes are unbalanced if the commonest has this many times its even share, as at 60 to 40.
_MIN_UNBALANCED_RATIO = 1.2
ALPHA = 0.05  # the significance level of the test against guessing


@dataclass(frozen=True)
class Chance:
    """How a training run's accuracy compares with chance level, as `summary.json` records it.

    Attributes:
        accuracy: The accuracy of always answering with a subject's commonest class, averaged over
            subjects.
        balanced_accuracy: The balanced accuracy of guessing, averaged over subjects.
        unbalanced: Whether the classes are unbalanced in at least one subject.
        exceeded: Whether the run's balanced accuracy is significantly above chance.
        constant: Maps a subject to a class if, with some seed, that class was predicted for all of
            the subject's test trials.
    """

    accuracy: float
    balanced_accuracy: float
    unbalanced: bool
    exceeded: bool
    constant: dict[str, str]

    def cautions(self, name: str, balanced_accuracy: float) -> list[str]:
        """Return warnings about unbalanced classes, and about always predicting the same class.

        The warnings are shown with the score.

        Args:
            name: The training run's name.
            balanced_accuracy: The run's mean balanced accuracy, from 0 to 1.
        """
        sentences = []
        if self.unbalanced:
            chance_accuracy, chance_balanced_accuracy = self.accuracy, self.balanced_accuracy
            is_above_chance = self.exceeded
            judgement = "" if is_above_chance else ", so its score is not clearly above chance"
            sentences.append(
                "The classes are unbalanced: always predicting the commonest class gives an "
                f"accuracy of {chance_accuracy:.1%}. The run '{name}' has a balanced accuracy of "
                f"{balanced_accuracy:.1%}, compared with {chance_balanced_accuracy:.1%} for "
                f"guessing{judgement}."
            )
        if self.constant:
            sentences.append(self.constant_predictor(name))
        return sentences

    def constant_predictor(self, name: str) -> str:
        """Return a warning on the subjects for whom a model predicted only one class.

        `name` is the name of a run, or of a compared method, which may combine several runs.
        """
        only_class_by_subject = self.constant
        subjects = format_list(only_class_by_subject, 10)
        noun = "subject" if len(only_class_by_subject) == 1 else "subjects"
        classes = " or ".join(f"'{c}'" for c in natural_order(only_class_by_subject.values()))
        return (
            f"The model of '{name}' is a constant predictor for {noun} {subjects}: with at least "
            f"one seed, it gave the same answer ({classes}) for all of a subject's test trials."
        )


def against_chance(predictions: pd.DataFrame) -> Chance:
    """Compare a table of test predictions (a row for each trial and seed) with guessing."""
    chance_by_subject = chance_levels(predictions)
    # Always guessing the commonest class gives that class's share of the trials as the accuracy.
    commonest_class_shares = chance_by_subject["accuracy"]
    even_shares = chance_by_subject["balanced_accuracy"]  # 1 / the number of classes
    is_subject_unbalanced = commonest_class_shares >= _MIN_UNBALANCED_RATIO * even_shares
    return Chance(
        accuracy=float(commonest_class_shares.mean()),
        balanced_accuracy=float(even_shares.mean()),
        unbalanced=bool(is_subject_unbalanced.any()),
        exceeded=p_of_guessing(predictions) < ALPHA,
        # This lists the subjects whose predictions are constant.
        constant=_find_subjects_with_one_predicted_class(predictions),
    )


def chance_levels(predictions: pd.DataFrame) -> pd.DataFrame:
    """Return each subject's chance levels, from a table of test trials and their true labels.

    Returns:
        A row for each subject, with `n_trials` and the chance level of `accuracy` and
        `balanced_accuracy`. A trial counts once, however many seeds and folds tested it.
    """
    counts = predictions.drop_duplicates(TRIAL_COLUMNS).groupby(["subject", "label"]).size()
    by_subject = counts.groupby("subject")
    levels = {
        "n_trials": by_subject.sum(),
        "accuracy": by_subject.max() / by_subject.sum(),
        "balanced_accuracy": 1 / by_subject.size(),
    }
    return pd.DataFrame(levels).loc[natural_order(predictions["subject"])]


def p_of_guessing(predictions: pd.DataFrame) -> float:
    """Return the one-sided p value for the subjects' mean balanced accuracy against guessing.

    The number of correct answers for each subject and class is binomial, and the test uses the
    normal approximation of that distribution. The test treats trials as independent, and counts
    each trial once.
    """
    keys = ["subject", "label"]
    is_right = predictions["label"] == predictions["predicted"]
    recall = predictions.assign(right=is_right).groupby(keys)["right"].mean()
    n_trials = predictions.drop_duplicates(TRIAL_COLUMNS).groupby(keys).size()
    n_classes = recall.groupby("subject").transform("size")
    chance = 1 / n_classes
    weight = 1 / n_classes  # Balanced accuracy is the mean of the recalls of a subject's classes.
    excess = (weight * (recall - chance)).sum()
    variance = (weight**2 * chance * (1 - chance) / n_trials).sum()
    return NormalDist().cdf(-excess / np.sqrt(variance)) if variance else 1.0


def _find_subjects_with_one_predicted_class(predictions: pd.DataFrame) -> dict[str, str]:
    """Find the subjects for whom, with some seed, every trial got the same predicted class.

    Return that class by subject. A subject whose test trials all have one label is ignored.
    """
    found = {}
    for (subject, _), rows in predictions.groupby(["subject", "seed"]):
        if rows["predicted"].nunique() == 1 and rows["label"].nunique() > 1:
            found[subject] = rows["predicted"].iloc[0]
    return {subject: found[subject] for subject in natural_order(found)}
