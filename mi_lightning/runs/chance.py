"""What a decoder would score without reading the signal, and whether a run does better."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from mi_lightning.data.names import in_order
from mi_lightning.errors import listing

TRIAL = ["subject", "session", "trial"]
# Classes are unbalanced if the commonest has this many times its even share, as at 60 to 40.
UNBALANCED_FROM = 1.2
ALPHA = 0.05


@dataclass(frozen=True)
class Chance:
    """A run beside chance, as `summary.json` records it. Levels are means over subjects."""

    accuracy: float  # of always answering with the subject's commonest class
    balanced_accuracy: float  # of any guess
    unbalanced: bool  # in at least one subject
    exceeded: bool  # by the run's balanced accuracy, significantly
    constant: dict[str, str]  # each subject whose trials all got one answer, with that answer

    def cautions(self, name: str, balanced_accuracy: float) -> list[str]:
        """What must be said beside the score of the run with this name and balanced accuracy."""
        sentences = []
        if self.unbalanced:
            judgement = "" if self.exceeded else ", so it is not clearly above chance"
            sentences.append(
                f"The classes are unbalanced: always answering with the commonest scores "
                f"{self.accuracy:.1%}. {name} has a balanced accuracy of {balanced_accuracy:.1%}, "
                f"where guessing gives {self.balanced_accuracy:.1%}{judgement}."
            )
        if self.constant:
            sentences.append(self.constant_predictor(name))
        return sentences

    def constant_predictor(self, name: str) -> str:
        answers = " or ".join(f"'{answer}'" for answer in in_order(self.constant.values()))
        return (
            f"{name} is a constant predictor in subject {listing(self.constant, 10)}: with at "
            f"least one seed, it answers {answers} to every test trial."
        )


def against_chance(predictions: pd.DataFrame) -> Chance:
    """Compare the rows of a `predictions.csv` with guessing."""
    levels = chance_levels(predictions)
    return Chance(
        accuracy=float(levels["accuracy"].mean()),
        balanced_accuracy=float(levels["balanced_accuracy"].mean()),
        unbalanced=bool(
            (levels["accuracy"] >= UNBALANCED_FROM * levels["balanced_accuracy"]).any()
        ),
        exceeded=p_of_guessing(predictions) < ALPHA,
        constant=_constant_answers(predictions),
    )


def chance_levels(predictions: pd.DataFrame) -> pd.DataFrame:
    """For each subject: `n_trials`, and the chance level of `accuracy` and `balanced_accuracy`.

    A trial counts once, however many seeds and folds tested it.
    """
    counts = predictions.drop_duplicates(TRIAL).groupby(["subject", "label"]).size()
    by_subject = counts.groupby("subject")
    levels = {
        "n_trials": by_subject.sum(),
        "accuracy": by_subject.max() / by_subject.sum(),
        "balanced_accuracy": 1 / by_subject.size(),
    }
    return pd.DataFrame(levels).loc[in_order(predictions["subject"])]


def p_of_guessing(predictions: pd.DataFrame) -> float:
    """The one-sided p value of the subjects' mean balanced accuracy, if each answer were a guess.

    It is the normal approximation to a binomial count for each subject and class. Trials count as
    independent, and a trial counts once.
    """
    keys = ["subject", "label"]
    is_right = predictions["label"] == predictions["predicted"]
    recall = predictions.assign(right=is_right).groupby(keys)["right"].mean()
    n_trials = predictions.drop_duplicates(TRIAL).groupby(keys).size()
    level = 1 / recall.groupby("subject").transform("size")  # also a class's weight in its subject
    excess = (level * (recall - level)).sum()
    variance = (level**2 * level * (1 - level) / n_trials).sum()
    return NormalDist().cdf(-excess / np.sqrt(variance)) if variance else 1.0


def _constant_answers(predictions: pd.DataFrame) -> dict[str, str]:
    found = {}
    for (subject, _), rows in predictions.groupby(["subject", "seed"]):
        if rows["predicted"].nunique() == 1 and rows["label"].nunique() > 1:
            found[subject] = rows["predicted"].iloc[0]
    return {subject: found[subject] for subject in in_order(found)}
