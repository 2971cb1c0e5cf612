"""Plots a hyperparameter search: the history of its scores, and how much each setting mattered."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import optuna
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from optuna.trial import TrialState


def plot_search(studies: Sequence[optuna.Study], metric: str, folder: Path) -> None:
    """Save the figures `history` and `importance`, each as PNG and PDF.

    Args:
        studies: The Optuna studies of a search for settings: one, or one for each fold.
        metric: What the search optimised: "accuracy" or "loss".
        folder: Where the figures are written.
    """
    for name, draw in {"history": _draw_history, "importance": _draw_importance}.items():
        figure = Figure(figsize=(6, 3.6), layout="constrained")
        draw(figure, studies, metric)
        for suffix in ("png", "pdf"):
            figure.savefig(folder / f"{name}.{suffix}", dpi=150)


def _draw_history(figure: Figure, studies: Sequence[optuna.Study], metric: str) -> None:
    """Plot the score of each completed search trial, and each study's best score so far."""
    axes = figure.subplots()
    best = np.maximum if metric == "accuracy" else np.minimum
    for study in studies:
        done = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
        numbers = [trial.number for trial in done]
        values = [trial.value or 0.0 for trial in done]
        axes.plot(numbers, values, ".", color="#0072B2", alpha=0.6)
        axes.step(numbers, best.accumulate(values), where="post", color="#D55E00", alpha=0.8)
    best_label = "Best so far in each fold" if len(studies) > 1 else "Best so far"
    axes.legend(["Completed trial", best_label])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Trial", ylabel=f"Validation {metric}")


def _draw_importance(figure: Figure, studies: Sequence[optuna.Study], metric: str) -> None:
    """Plot the importance of each setting, averaged over the Optuna studies whose scores vary."""
    axes = figure.subplots()
    evaluator = optuna.importance.PedAnovaImportanceEvaluator
    importances = []
    with warnings.catch_warnings(action="ignore"):
        for study in studies:
            scores = {trial.value for trial in study.get_trials(states=[TrialState.COMPLETE])}
            if len(scores) > 1:
                importances.append(
                    optuna.importance.get_param_importances(study, evaluator=evaluator())
                )
    if not importances:
        axes.text(0.5, 0.5, "Too few different scores to rank the settings", ha="center")
        return
    mean = pd.DataFrame(importances).mean().sort_values()
    axes.barh(mean.index, mean, color="#0072B2")
    axes.set(xlabel=f"Importance for validation {metric} (PED-ANOVA)")
