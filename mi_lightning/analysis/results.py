"""Reads a training run's test results, and averages each subject's scores over seeds and folds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.analysis.statistics import chance_threshold
from mi_lightning.config.registry import PRETRAINED
from mi_lightning.runs.chance import TRIAL_COLUMNS, Chance, against_chance, chance_levels
from mi_lightning.runs.folder import Run, caution_marks, with_caution_marks
from mi_lightning.runs.paper import compare_with_paper
from mi_lightning.runs.tested_settings import read_settings, tested_settings

FALSE_POSITIVE_RATES = np.linspace(0, 1, 201)
# A ROC curve is the true positive rate at each of FALSE_POSITIVE_RATES, and the area under it.
RocCurve = tuple[np.ndarray, float]


@dataclass(eq=False)
class Result:
    """A finished training run's test results, in the forms that tables and figures need.

    Attributes:
        run: The run folder that the results are read from.
        name: The run's name in the report. It is unique in the report, even if two runs were
            trained under the same name.
        subjects: The subjects to include, or None for all. `all_predictions`, `all_scores` and
            `tested_trials` always include every subject.
    """

    run: Run
    name: str
    subjects: list[str] | None = None

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The contents of the run's `summary.json`."""
        return self.run.summary

    @cached_property
    def all_predictions(self) -> pd.DataFrame:
        """The test predictions of every subject, with a row per trial, fold and seed."""
        return self.run.predictions

    @cached_property
    def all_scores(self) -> pd.DataFrame:
        """The metrics of every subject, with a row per subject and a column per metric."""
        return self.run.scores

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """The rows of `all_predictions` that belong to the chosen subjects."""
        rows = self.all_predictions
        return rows if self.subjects is None else rows[rows["subject"].isin(self.subjects)]

    @cached_property
    def scores(self) -> pd.DataFrame:
        """The rows of `all_scores` that belong to the chosen subjects."""
        return self.all_scores if self.subjects is None else self.all_scores.loc[self.subjects]

    @cached_property
    def tested_trials(self) -> frozenset[tuple[Any, ...]]:
        """The subject, session, number, label and fold of every trial that the run tested."""
        rows = self.all_predictions[[*TRIAL_COLUMNS, "label", "fold"]]
        return frozenset(rows.itertuples(index=False, name=None))

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The run's config as plain dicts, read without loading the data or the user's code."""
        return read_settings(self.run.run_dir / "config.yaml")

    @cached_property
    def tested_settings(self) -> dict[str, str]:
        """The settings that the run was tested with, as text, by keys such as `optim.lr`.

        If the run searched for the best settings, these are the settings that it chose.
        """
        return tested_settings(self.run)

    @cached_property
    def pretrained_sources(self) -> list[str]:
        """Where the tested models' pretrained weights came from: folders or Hugging Face names.

        These are the values of the setting `model.pretrained`.
        """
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
        """The comparison with a published score, or None if the run has none.

        Its entry "departures" lists how the run differs from the paper's method.
        """
        paper = self.summary["paper"]
        if paper and "departures" not in paper:  # An older summary.json lacks this key.
            return compare_with_paper(self.run.config, self.run.about["data"], self.predictions)
        return paper

    @property
    def classes(self) -> list[str]:
        """The names of the classes, in the order of the decoder's outputs."""
        return self.run.about["data"]["classes"]

    @property
    def accuracy(self) -> np.ndarray:
        """Each subject's accuracy, from 0 to 1."""
        return self.scores["accuracy"].to_numpy()

    @property
    def caution_marks(self) -> list[str]:
        """The words of caution that are shown in brackets beside the score.

        For example, "simulated" says that the data is not real EEG, and "optimistic" says that the
        settings were chosen with the help of some test trials.
        """
        return caution_marks(self.summary)

    @property
    def confounds(self) -> list[str]:
        """The names of the checks that found a confound in the data before training.

        For example, "order" means that a trial's class can be predicted from when it was recorded.
        """
        return self.summary.get("confounds") or []  # Older summaries lack this key.

    @property
    def title(self) -> str:
        """The run's name, such as "eegnet". Unlike `label`, it has no tag such as "[simulated]"."""
        return self.name

    @property
    def label(self) -> str:
        """The name to show beside a score, with words of caution, as in "eegnet [simulated]"."""
        return with_caution_marks(self.name, self.caution_marks)

    @cached_property
    def chance(self) -> pd.DataFrame:
        """A table with each subject's `n_trials`, `chance` and `chance_threshold`.

        `chance` is the fraction of the trials that belong to the most common class. Guessing
        exceeds `chance_threshold` with a probability of at most 5%. A trial counts once, even if
        several seeds or folds tested it.
        """
        levels = chance_levels(self.predictions)
        n_trials, level = levels["n_trials"], levels["accuracy"]
        threshold = list(map(chance_threshold, n_trials, level))
        columns = {"n_trials": n_trials, "chance": level, "chance_threshold": threshold}
        return pd.DataFrame(columns).loc[self.scores.index]

    @cached_property
    def versus_chance(self) -> Chance:
        """The comparison of the whole run with guessing.

        This is computed from the predictions, because an older `summary.json` does not contain it.
        """
        return against_chance(self.predictions)

    @property
    def balanced_accuracy(self) -> np.ndarray:
        """Each subject's balanced accuracy, from 0 to 1."""
        return self.scores["balanced_accuracy"].to_numpy()

    @cached_property
    def fraction_correct(self) -> pd.Series:
        """For each trial, the fraction of its predictions (over seeds and folds) that is right."""
        rows = self.predictions
        return (
            rows.assign(right=rows["label"] == rows["predicted"])
            .groupby(TRIAL_COLUMNS)["right"]
            .mean()
        )

    @cached_property
    def subject_confusions(self) -> dict[str, np.ndarray]:
        """Each subject's confusion matrix, as (true class, predicted class).

        Each row adds up to 1. It is NaN if the subject has no test trial of that class.
        """
        rows, subjects, classes = self.predictions, self.scores.index, pd.Index(self.classes)
        counts = np.zeros((len(subjects), len(classes), len(classes)))
        true, predicted = (classes.get_indexer(rows[key]) for key in ("label", "predicted"))
        np.add.at(counts, (subjects.get_indexer(rows["subject"]), true, predicted), 1)
        with np.errstate(invalid="ignore"):
            return dict(zip(subjects, counts / counts.sum(2, keepdims=True), strict=True))

    @cached_property
    def confusion(self) -> np.ndarray:
        """The mean of the subjects' confusion matrices, as (true class, predicted class)."""
        matrices = np.ma.masked_invalid(list(self.subject_confusions.values()))
        return matrices.mean(0).filled(np.nan)

    def class_scores(self, name: str) -> pd.DataFrame:
        """Return the precision, recall and F1 of the class `name`, with a row per subject.

        The scores are means over seeds. A subject with no test trial of that class has no row.
        """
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

    def roc(self, *names: str) -> RocCurve | None:
        """Return the ROC curve of a class against the rest, averaged over subjects.

        Args:
            *names: One class, or several. Several are pooled, which gives the micro-average.

        Returns:
            The curve and the area under it. None if no subject has both trials of this class and
                trials of other classes.
        """
        return self._mean_curve([names])

    def macro_roc(self) -> RocCurve | None:
        """Return the mean of the classes' ROC curves, first within and then over subjects."""
        return self._mean_curve([(name,) for name in self.classes])

    def _mean_curve(self, class_groups: list[tuple[str, ...]]) -> RocCurve | None:
        """Average ROC curves within each subject, and then over the subjects.

        A subject has one curve for each seed and each group of class names in `class_groups`. The
        predictions for a group's classes are pooled. So [("left",), ("right",)] gives a curve for
        each class, and [("left", "right")] gives one curve for both.

        Returns:
            The mean true positive rate at each of `FALSE_POSITIVE_RATES`, and the mean area under
            the curves. None if no curve can be computed.
        """
        curves = {}
        for (subject, seed), rows in self.predictions.groupby(["subject", "seed"]):
            labels = rows["label"].to_numpy()
            for number, names in enumerate(class_groups):
                true = np.concatenate([labels == name for name in names])
                if true.any() and not true.all():
                    fpr, tpr = _roc_points(true, np.concatenate([rows[f"p_{n}"] for n in names]))
                    rates = np.interp(FALSE_POSITIVE_RATES, fpr, tpr)
                    area = np.trapezoid(tpr, fpr)
                    # The area is appended to the curve, so that both are averaged in one step.
                    curves[subject, seed, number] = [*rates, area]
        if not curves:
            return None
        table = pd.DataFrame(curves).T.rename_axis(["subject", "seed", "class_group"])
        mean = table.groupby("subject").mean().mean().to_numpy()
        mean_rates, mean_area = mean[:-1], mean[-1]
        return mean_rates, mean_area


def _roc_points(true: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the false and true positive rates at each threshold, from highest to lowest.

    `true` says which trials are positive, and `scores` are their predicted probabilities. The
    result equals that of scikit-learn's `roc_curve`. That function is not used because its input
    checks take far longer than computing the curve.
    """
    thresholds = np.r_[np.inf, np.unique(scores)[::-1]]

    def share_above(values: np.ndarray) -> np.ndarray:
        """Return the fraction of `values` at or above each threshold."""
        n_below = np.asarray(np.sort(values).searchsorted(thresholds))
        return (len(values) - n_below) / len(values)

    return share_above(scores[~true]), share_above(scores[true])


def named_results(runs: list[Run]) -> list[Result]:
    """Return a `Result` for each run, each with a unique name."""
    results = [Result(run, run.name) for run in runs]
    make_names_unique(results)
    return results


def make_names_unique(results: Sequence[Result]) -> None:
    """Make the results' names unique, in place.

    If results of different models have the same name, the model is put in front: "my-run" becomes
    "eegnet, my-run". Names that are still equal get a number: "eegnet, my-run #1".
    """
    names = [result.name for result in results]
    models = [result.tested_settings["defaults.model"] for result in results]
    for index, (own_name, own_model) in enumerate(zip(names.copy(), models, strict=True)):
        pairs = zip(results, models, strict=True)
        if any(other.name == own_name and model != own_model for other, model in pairs):
            names[index] = f"{own_model}, {own_name}"
    for result, name in zip(results, number_duplicates(names), strict=True):
        result.name = name


def number_duplicates(names: list[str]) -> list[str]:
    """Number the names that repeat: ["a", "b", "a"] becomes ["a #1", "b", "a #2"]."""
    taken, unique = set(names), []
    for name in names:
        if names.count(name) > 1:
            name = next(f"{name} #{n}" for n in count(1) if f"{name} #{n}" not in taken)
            taken.add(name)
        unique.append(name)
    return unique
