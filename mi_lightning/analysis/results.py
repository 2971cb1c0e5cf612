"""One run's test results, with seeds and folds averaged within each subject."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.analysis.statistics import chance_threshold
from mi_lightning.config.registry import PRETRAINED
from mi_lightning.runs.chance import TRIAL, Chance, against_chance, chance_levels
from mi_lightning.runs.folder import Run, score_marks, with_marks
from mi_lightning.runs.paper import compare_with_paper
from mi_lightning.runs.tested_settings import read_settings, tested_settings

FALSE_POSITIVE_RATES = np.linspace(0, 1, 201)
Curve = tuple[np.ndarray, float]  # the true positive rate at each of those, and the area


@dataclass(eq=False)
class Result:
    run: Run
    name: str  # unlike the run's own, no other in the report has it
    subjects: list[str] | None = None  # if set, the results leave out all other subjects

    @cached_property
    def summary(self) -> dict[str, Any]:
        return self.run.summary

    @cached_property
    def all_predictions(self) -> pd.DataFrame:
        return self.run.predictions

    @cached_property
    def all_scores(self) -> pd.DataFrame:
        return self.run.scores

    @cached_property
    def predictions(self) -> pd.DataFrame:
        rows = self.all_predictions
        return rows if self.subjects is None else rows[rows["subject"].isin(self.subjects)]

    @cached_property
    def scores(self) -> pd.DataFrame:
        return self.all_scores if self.subjects is None else self.all_scores.loc[self.subjects]

    @cached_property
    def tested_trials(self) -> frozenset[tuple[Any, ...]]:
        """The subject, session, number, label and fold of every trial that the run tested."""
        rows = self.all_predictions[[*TRIAL, "label", "fold"]]
        return frozenset(rows.itertuples(index=False, name=None))

    @cached_property
    def settings(self) -> dict[str, Any]:
        """As stored, so that a report needs neither the data nor a user's own classes."""
        return read_settings(self.run.run_dir / "config.yaml")

    @cached_property
    def tested_settings(self) -> dict[str, str]:
        """By dotted key. After a search, they are those of the winners."""
        return tested_settings(self.run)

    @cached_property
    def pretrained_sources(self) -> list[str]:
        """The folders or hub models that `model.pretrained` names in the tested settings."""
        config_paths = dict.fromkeys(map(self.run.fold_config_path, self.run.about["folds"]))
        sources = []
        for path in config_paths:
            model = read_settings(path).get("model", {})
            members = model["members"] if model.get("name") == "ensemble" else [model]
            for member in members:
                if member.get(PRETRAINED):
                    sources.append(str(member[PRETRAINED]))
        return list(dict.fromkeys(sources))

    @cached_property
    def paper(self) -> dict[str, Any] | None:
        paper = self.summary["paper"]
        if paper and "departures" not in paper:  # a summary from before they were named
            return compare_with_paper(self.run.config, self.run.about["data"], self.predictions)
        return paper

    @property
    def classes(self) -> list[str]:
        return self.run.about["data"]["classes"]

    @property
    def accuracy(self) -> np.ndarray:
        return self.scores["accuracy"].to_numpy()

    @property
    def marks(self) -> list[str]:
        return score_marks(self.summary)

    @property
    def confounds(self) -> list[str]:
        return self.summary.get("confounds") or []  # older summaries have none

    @property
    def title(self) -> str:
        """What a sentence calls it where no score stands beside it."""
        return self.name

    @property
    def label(self) -> str:
        return with_marks(self.name, self.marks)

    @cached_property
    def chance(self) -> pd.DataFrame:
        """For each subject. A trial counts once, however many seeds and folds tested it."""
        levels = chance_levels(self.predictions)
        n_trials, level = levels["n_trials"], levels["accuracy"]
        threshold = list(map(chance_threshold, n_trials, level))
        columns = {"n_trials": n_trials, "chance": level, "chance_threshold": threshold}
        return pd.DataFrame(columns).loc[self.scores.index]

    @cached_property
    def beside_chance(self) -> Chance:
        """From the predictions, since summaries of earlier releases do not hold it."""
        return against_chance(self.predictions)

    @property
    def balanced_accuracy(self) -> np.ndarray:
        return self.scores["balanced_accuracy"].to_numpy()

    @cached_property
    def share_right(self) -> pd.Series:
        """For each trial, over the seeds and folds that tested it."""
        rows = self.predictions
        return rows.assign(right=rows["label"] == rows["predicted"]).groupby(TRIAL)["right"].mean()

    @cached_property
    def subject_confusions(self) -> dict[str, np.ndarray]:
        """For each subject, (true, predicted): the shares of a class's trials, or NaN if none."""
        rows, subjects, classes = self.predictions, self.scores.index, pd.Index(self.classes)
        counts = np.zeros((len(subjects), len(classes), len(classes)))
        true, predicted = (classes.get_indexer(rows[key]) for key in ("label", "predicted"))
        np.add.at(counts, (subjects.get_indexer(rows["subject"]), true, predicted), 1)
        with np.errstate(invalid="ignore"):
            return dict(zip(subjects, counts / counts.sum(2, keepdims=True), strict=True))

    @cached_property
    def confusion(self) -> np.ndarray:
        """(true, predicted): the mean of the subjects' matrices."""
        matrices = np.ma.masked_invalid(list(self.subject_confusions.values()))
        return matrices.mean(0).filled(np.nan)

    def class_scores(self, name: str) -> pd.DataFrame:
        """Precision, recall and F1 for each subject who has trials of the class."""
        rows = self.predictions
        true, chosen = rows["label"] == name, rows["predicted"] == name
        counts = pd.DataFrame({"true": true, "chosen": chosen, "hit": true & chosen})
        n = counts.groupby([rows["subject"], rows["seed"]]).sum().query("true > 0")
        scores = {
            "precision": n["hit"] / n["chosen"].clip(lower=1),
            "recall": n["hit"] / n["true"],
            "f1": 2 * n["hit"] / (n["true"] + n["chosen"]),
        }
        return pd.DataFrame(scores).groupby("subject").mean()

    def roc(self, *names: str) -> Curve | None:
        """A class against the rest: the subjects' mean true positive rates, and mean area.

        The decisions on several classes are pooled, which is the micro-average.
        """
        return self._mean_curve([names])

    def macro_roc(self) -> Curve | None:
        """The mean of the classes' own curves within each subject, and then over the subjects."""
        return self._mean_curve([(name,) for name in self.classes])

    def _mean_curve(self, pools: list[tuple[str, ...]]) -> Curve | None:
        curves = {}
        for (subject, seed), rows in self.predictions.groupby(["subject", "seed"]):
            labels = rows["label"].to_numpy()
            for number, names in enumerate(pools):
                true = np.concatenate([labels == name for name in names])
                if true.any() and not true.all():
                    fpr, tpr = _roc_points(true, np.concatenate([rows[f"p_{n}"] for n in names]))
                    rates = np.interp(FALSE_POSITIVE_RATES, fpr, tpr)
                    curves[subject, seed, number] = [*rates, np.trapezoid(tpr, fpr)]
        if not curves:
            return None
        mean = pd.DataFrame(curves).T.groupby(level=0).mean().mean().to_numpy()
        return mean[:-1], mean[-1]


def _roc_points(true: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """False and true positive rates as the threshold falls.

    They are those of scikit-learn's `roc_curve`, whose checks take far longer than the curve.
    """
    thresholds = np.r_[np.inf, np.unique(scores)[::-1]]

    def share_above(values: np.ndarray) -> np.ndarray:
        n_below = np.asarray(np.sort(values).searchsorted(thresholds))
        return (len(values) - n_below) / len(values)

    return share_above(scores[~true]), share_above(scores[true])


def named_results(runs: list[Run]) -> list[Result]:
    """A result for each run, with a name that no other has."""
    results = [Result(run, run.name) for run in runs]
    rename_namesakes(results)
    return results


def rename_namesakes(results: Sequence[Result]) -> None:
    """Results that share a name are told apart by their models, or else numbered in their order."""
    names = [result.name for result in results]
    models = [result.tested_settings["defaults.model"] for result in results]
    for index, (own_name, own_model) in enumerate(zip(names.copy(), models, strict=True)):
        pairs = zip(results, models, strict=True)
        if any(other.name == own_name and model != own_model for other, model in pairs):
            names[index] = f"{own_model}, {own_name}"
    for result, name in zip(results, numbered_apart(names), strict=True):
        result.name = name


def numbered_apart(names: list[str]) -> list[str]:
    """The names, with `#1`, `#2` and so on after those that occur more than once."""
    taken, unique = set(names), []
    for name in names:
        if names.count(name) > 1:
            name = next(f"{name} #{n}" for n in count(1) if f"{name} #{n}" not in taken)
            taken.add(name)
        unique.append(name)
    return unique
