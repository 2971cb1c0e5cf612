"""A search's history, and which of its settings mattered."""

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
    for name, draw in {"history": _history, "importance": _importance}.items():
        figure = Figure(figsize=(6, 3.6), layout="constrained")
        draw(figure, studies, metric)
        for suffix in ("png", "pdf"):
            figure.savefig(folder / f"{name}.{suffix}", dpi=150)


def _history(figure: Figure, studies: Sequence[optuna.Study], metric: str) -> None:
    axes = figure.subplots()
    best = np.maximum if metric == "accuracy" else np.minimum
    for study in studies:
        done = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
        numbers, values = [t.number for t in done], [t.value or 0.0 for t in done]
        axes.plot(numbers, values, ".", color="#0072B2", alpha=0.6)
        axes.step(numbers, best.accumulate(values), where="post", color="#D55E00", alpha=0.8)
    axes.legend(["Completed trial", "Best so far" + " in each fold" * (len(studies) > 1)])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Trial", ylabel=f"Validation {metric}")


def _importance(figure: Figure, studies: Sequence[optuna.Study], metric: str) -> None:
    axes = figure.subplots()
    evaluator = optuna.importance.PedAnovaImportanceEvaluator
    with warnings.catch_warnings(action="ignore"):
        shares = [
            optuna.importance.get_param_importances(study, evaluator=evaluator())
            for study in studies
            if len({t.value for t in study.get_trials(states=[TrialState.COMPLETE])}) > 1
        ]
    if not shares:
        axes.text(0.5, 0.5, "Too few different scores to rank the settings", ha="center")
        return
    mean = pd.DataFrame(shares).mean().sort_values()
    axes.barh(mean.index, mean, color="#0072B2")
    axes.set(xlabel=f"Importance for validation {metric} (PED-ANOVA)")
