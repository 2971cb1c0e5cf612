"""Joins a run's finished fits into its predictions and summary."""

from collections import Counter
from dataclasses import asdict
from functools import cache
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.config.schema import Config
from mi_lightning.runs.chance import against_chance
from mi_lightning.runs.fold_folder import History
from mi_lightning.runs.folder import Run
from mi_lightning.runs.metrics import across_subjects, subject_scores
from mi_lightning.runs.paper import compare_with_paper
from mi_lightning.runs.reuse import count_trained_and_reused, distinct_pretrainings
from mi_lightning.runs.tables import read_csv, write_csv, write_json

OPTIMISTIC = (
    "An [optimistic] run has settings from a search that saw some of its test trials, or may have. "
    "Expect less on new data; a nested search gives a fair score."
)
_NOT_VALIDATED = (
    "Trials were set aside for validation, but some fits never scored them, so those kept their "
    "last epoch. See trainer.limit_val_batches and trainer.check_val_every_n_epoch."
)


def confound_warning(name: str, confounds: list[str]) -> str:
    return (
        f"{name} is confounded by {' and '.join(confounds)}: its folds let a decoder score without "
        "reading imagery. `mi-lightning audit RUN_DIR` shows how much, and the cure."
    )


def write_summary(run: Run, confounds: list[str], eyes: dict[str, Any] | None = None) -> None:
    """Only when every fit is done: a part never stands for the whole.

    `eyes` is what the eyes alone score on the same folds, if that is known.
    """
    config, results = run.config, [fit.result() for fit in run.fits]
    metrics: dict[str, Any] = {}
    n_subjects, n_predictions, chance = 0, 0, None
    epoch, notes = _epoch_choice(run)
    if config.protocol.name != "final":
        predictions = pd.concat([fit.predictions() for fit in run.fits])
        scores = subject_scores(predictions)
        write_csv(predictions, run.run_dir / "predictions.csv")
        write_csv(scores.reset_index(), run.run_dir / "subjects.csv")
        metrics, n_subjects = across_subjects(scores), len(scores)
        n_predictions, chance = len(predictions), against_chance(predictions)
        notes += chance.cautions(run.name, scores["balanced_accuracy"].mean())
    notes += [note for result in results for note in result["notes"]]
    summary = {
        "name": run.name,
        "simulated": config.data.source == "simulated",
        "transductive": any(result["transductive"] for result in results),
        "adaptive": any(result.get("adaptive", False) for result in results),
        "confounds": confounds,
        "eyes": eyes,
        "selection": {"settings": run.about["settings"], "epoch": epoch},
        "chosen": run.about.get("chosen"),
        "device": ", ".join(dict.fromkeys(r.get("device", "unrecorded") for r in results)),
        "n_subjects": n_subjects,
        "n_fits": len(results),
        "fits": count_trained_and_reused(results),
        "pretrainings": count_trained_and_reused(distinct_pretrainings(results)),
        "search_fits": run.about.get("search_fits", count_trained_and_reused([])),
        "n_predictions": n_predictions,
        "metrics": metrics,
        "chance": asdict(chance) if chance else None,
        "cost": _cost(run, results),
        "paper": _beside_paper(run, results[0], predictions) if metrics else None,
        "notes": list(dict.fromkeys(run.about["notes"] + notes)),
    }
    write_json(summary, run.run_dir / "summary.json")


def _beside_paper(run: Run, result: dict[str, Any], predictions: pd.DataFrame) -> Any:
    """A shared search's departures are its winner's. A nested one has no single winner."""
    config, data = run.config, run.about["data"]
    if config.sweep and run.fold_config_path(run.about["folds"][0]).name == "best.yaml":
        config = run.fold_config(run.about["folds"][0]).model_copy(update={"sweep": config.sweep})
        data = data | result["input"]
    return compare_with_paper(config, data, predictions)


def _cost(run: Run, results: list[dict[str, Any]]) -> dict[str, float]:
    """`seconds` is for each fit, with its share of the pre-training that fits have in common."""
    pretraining = sum(record["seconds"] for record in distinct_pretrainings(results))
    total = pretraining + sum(result["seconds"] for result in results)
    cost = {
        "parameters": float(np.mean([result["parameters"] for result in results])),
        "seconds": total / len(results),
        "total_seconds": total,
        "pretraining_seconds": pretraining,
    }
    if (trials := run.run_dir / "trials.csv").exists():
        cost["search_seconds"] = pd.to_timedelta(read_csv(trials)["duration"]).sum().total_seconds()
    return cost


def _epoch_choice(run: Run) -> tuple[str | None, list[str]]:
    """What chose the weights that were tested, and a note if validation was meant to but did not.

    The fits' histories decide, since a config can ask for a choice that never takes place.
    """
    config_of = cache(run.fold_config)  # a search may have chosen other settings than the run's
    choices: Counter[str] = Counter()
    notes = []
    for fit in run.fits:
        config = config_of(fit.fold) if run.about["command"] == "sweep" else run.config
        for history in fit.histories().values():
            choice = _choice_in(history, config)
            choices[choice] += 1
            blends = config.optim.snapshots or config.optim.average
            validates = config.protocol.val_fraction and config.optim.select != "last"
            if choice == "last" and validates and not blends:
                notes = [_NOT_VALIDATED]
    if len(choices) > 1:
        total = choices.total()
        return "; ".join(f"{how} in {n} of {total} networks" for how, n in choices.items()), notes
    return next(iter(choices), None), notes


def _choice_in(history: History, config: Config) -> str:
    """A fit that stops before its first snapshot, or before averaging starts, keeps its last."""
    optim, max_epochs = config.optim, config.trainer.max_epochs
    if optim.snapshots:
        return "snapshots" if len(history) >= optim.period else "last"
    if optim.average:
        has_averaged = len(history) > max_epochs - ceil(optim.average * max_epochs)
        return "mean of the last" if has_averaged else "last"
    if optim.select != "last" and any("val/loss" in row for row in history):
        return f"best validation {optim.select}"
    return "last"
