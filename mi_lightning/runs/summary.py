"""Joins a run's finished fits into its predictions and summary."""

import numpy as np
import pandas as pd

from mi_lightning.config.schema import Config
from mi_lightning.runs.folder import Run
from mi_lightning.runs.metrics import across_subjects, subject_scores
from mi_lightning.runs.paper import beside_paper
from mi_lightning.runs.tables import read_csv, write_csv, write_json


def write_summary(run: Run) -> None:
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
        "selection": {"settings": run.about["settings"], "epoch": _epoch_choice(config)},
        "n_subjects": n_subjects,
        "n_fits": len(results),
        "metrics": metrics,
        "cost": {
            key: float(np.mean([r[key] for r in results])) for key in ("parameters", "seconds")
        },
        "paper": beside_paper(config, run.about["data"], predictions) if metrics else None,
        "notes": run.about["notes"] + [note for result in results for note in result["notes"]],
    }
    write_json(summary, run.run_dir / "summary.json")


def _epoch_choice(config: Config) -> str | None:
    if not config.has_network:
        return None
    if config.optim.snapshots or config.optim.average:
        return "snapshots" if config.optim.snapshots else "mean of the last"
    if config.optim.select == "last" or not config.protocol.val_fraction:
        return "last"
    return f"best validation {config.optim.select}"
