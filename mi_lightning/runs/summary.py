"""Joins a run's finished fits into its predictions and summary."""

from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.config.schema import Config
from mi_lightning.runs.fold_folder import seconds_in_epochs
from mi_lightning.runs.folder import Run
from mi_lightning.runs.metrics import across_subjects, subject_scores
from mi_lightning.runs.paper import beside_paper
from mi_lightning.runs.tables import read_csv, read_json, write_csv, write_json

OPTIMISTIC = (
    "An [optimistic] run has settings from a search that saw some of its test trials, or may have. "
    "Expect less on new data; a nested search gives a fair score."
)


def confounded(name: str, confounds: list[str]) -> str:
    return (
        f"{name} is confounded by {' and '.join(confounds)}: its folds let a decoder score without "
        "reading imagery. `mi-lightning audit RUN_DIR` shows how much, and the cure."
    )


def write_summary(run: Run, confounds: list[str]) -> None:
    """Only when every fit is done: a part never stands for the whole."""
    config, results = run.config, [fit.result() for fit in run.fits]
    metrics, n_subjects = {}, 0
    if config.protocol.name != "final":
        predictions = pd.concat([read_csv(fit.predictions_path) for fit in run.fits])
        scores = subject_scores(predictions)
        write_csv(predictions, run.run_dir / "predictions.csv")
        write_csv(scores.reset_index(), run.run_dir / "subjects.csv")
        metrics, n_subjects = across_subjects(scores), len(scores)
    summary = {
        "name": run.name,
        "simulated": config.data.source == "simulated",
        "transductive": any(result["transductive"] for result in results),
        "adaptive": any(result.get("adaptive", False) for result in results),
        "confounds": confounds,
        "selection": {"settings": run.about["settings"], "epoch": _epoch_choice(config)},
        "device": ", ".join(dict.fromkeys(r.get("device", "unrecorded") for r in results)),
        "n_subjects": n_subjects,
        "n_fits": len(results),
        "metrics": metrics,
        "cost": _cost(run, results),
        "paper": beside_paper(config, run.about["data"], predictions) if metrics else None,
        "notes": run.about["notes"] + [note for result in results for note in result["notes"]],
    }
    write_json(summary, run.run_dir / "summary.json")


def _cost(run: Run, results: list[dict[str, Any]]) -> dict[str, float]:
    """`seconds` is for each fit, with its share of the pre-training that fits have in common."""
    pretraining = 0.0
    for root in {run.pretraining_dir(fold) for fold in run.about["folds"]}:
        for folder in root.glob("*/"):
            timed = folder / "result.json"
            pretraining += (
                read_json(timed)["seconds"] if timed.exists() else seconds_in_epochs(folder)
            )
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


def _epoch_choice(config: Config) -> str | None:
    if not config.has_network:
        return None
    if config.optim.snapshots or config.optim.average:
        return "snapshots" if config.optim.snapshots else "mean of the last"
    if config.optim.select == "last" or not config.protocol.val_fraction:
        return "last"
    return f"best validation {config.optim.select}"
