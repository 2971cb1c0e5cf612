"""One run's test results, with seeds and folds averaged within each subject."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.analysis.statistics import chance_threshold
from mi_lightning.runs.chance import TRIAL, Chance, against_chance, chance_levels
from mi_lightning.runs.folder import Run, marks
from mi_lightning.runs.paper import beside_paper
from mi_lightning.runs.tested_settings import read_settings, tested_settings

FALSE_POSITIVE_RATES = np.linspace(0, 1, 201)


@dataclass(eq=False)
class Result:
    run: Run
    name: str  # unlike the run's own, no other in the report has it

    @cached_property
    def summary(self) -> dict[str, Any]:
        return self.run.summary

    @cached_property
    def predictions(self) -> pd.DataFrame:
        return self.run.predictions

    @cached_property
    def scores(self) -> pd.DataFrame:
        return self.run.scores

    @cached_property
    def settings(self) -> dict[str, Any]:
        """As stored, so that a report needs neither the data nor a user's own classes."""
        return read_settings(self.run.run_dir / "config.yaml")

    @cached_property
    def tested_settings(self) -> dict[str, str]:
        """By dotted key. After a search, they are those of the winners."""
        return tested_settings(self.run)

    @cached_property
    def paper(self) -> dict[str, Any] | None:
        paper = self.summary["paper"]
        if paper and "departures" not in paper:  # a summary from before they were named
            return beside_paper(self.run.config, self.run.about["data"], self.predictions)
        return paper

    @property
    def classes(self) -> list[str]:
        return self.run.about["data"]["classes"]

    @property
    def accuracy(self) -> np.ndarray:
        return self.scores["accuracy"].to_numpy()

    @property
    def marks(self) -> list[str]:
        return marks(self.summary)

    @property
    def label(self) -> str:
        return self.name + "".join(f" [{mark}]" for mark in self.marks)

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
    def confusion(self) -> np.ndarray:
        """(true, predicted): each subject's shares of a class's trials, averaged."""
        rows = self.predictions
        shares = pd.crosstab([rows["label"], rows["subject"]], rows["predicted"], normalize="index")
        shares = shares.reindex(columns=self.classes, fill_value=0.0)
        return shares.groupby("label").mean().reindex(self.classes).to_numpy()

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

    def roc(self, *names: str) -> tuple[np.ndarray, float] | None:
        """A class against the rest: the subjects' mean true positive rates, and mean area.

        The decisions on several classes are pooled, which is the micro-average.
        """
        from sklearn.metrics import roc_curve

        curves = {}
        for key, rows in self.predictions.groupby(["subject", "seed"]):
            if (true := pd.concat([rows["label"] == name for name in names])).nunique() == 2:
                fpr, tpr, _ = roc_curve(true, pd.concat([rows[f"p_{name}"] for name in names]))
                curves[key] = [*np.interp(FALSE_POSITIVE_RATES, fpr, tpr), np.trapezoid(tpr, fpr)]
        if not curves:
            return None
        mean = pd.DataFrame(curves).T.groupby(level=0).mean().mean().to_numpy()
        return mean[:-1], mean[-1]


def named_results(runs: list[Run]) -> list[Result]:
    """Runs that share a name are told apart by their models, or else numbered in their order."""
    results = [Result(run, run.name) for run in runs]
    models = [result.tested_settings["defaults.model"] for result in results]
    for result, model in zip(results, models, strict=True):
        if any(run.name == result.name and m != model for run, m in zip(runs, models, strict=True)):
            result.name = f"{model}, {result.name}"
    names = [result.name for result in results]
    taken = set(names)
    for result in results:
        if names.count(result.name) > 1:
            numbered = [f"{result.name} #{number}" for number in range(1, 2 * len(runs) + 1)]
            result.name = next(free for free in numbered if free not in taken)
            taken.add(result.name)
    return results
