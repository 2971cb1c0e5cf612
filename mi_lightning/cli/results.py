"""The tables that `train` and `sweep` end with."""

import logging
import shlex
from pathlib import Path
from typing import Any

import pandas as pd

from mi_lightning.cli.terminal import print_table
from mi_lightning.runs.folder import Run, marks, shell_path
from mi_lightning.runs.store import tracking_uri
from mi_lightning.runs.summary import OPTIMISTIC, confounded

log = logging.getLogger(__name__)
_COLUMNS = {"accuracy": "Accuracy %", "kappa": "Kappa", "f1": "F1 %", "auc": "AUC"}
_MOST_NOTES = 10


def show_run(run: Run) -> None:
    summary = run.summary
    own_notes = [note for note in summary["notes"] if note not in run.about["notes"]]
    for note in own_notes[:_MOST_NOTES]:
        log.warning(note)
    if len(own_notes) > _MOST_NOTES:
        log.warning(f"summary.json has {len(own_notes) - _MOST_NOTES} more notes.")
    print(f"\n{_title(summary)}")
    if summary["metrics"]:
        rows = [
            (subject, *(_number(m, row[m]) for m in _COLUMNS))
            for subject, row in run.scores.iterrows()
        ]
        rows += [
            (key, *(_number(m, run.metrics[m][key]) for m in _COLUMNS)) for key in ("mean", "std")
        ]
        print_table(["Subject", *_COLUMNS.values()], rows)
    else:
        print("Trained on all the data, so there is no test score.")
        for fit in run.fits:
            print(f"Decoder: {shell_path(fit.decoder_path)}")
    print(f"Device: {summary.get('device', 'unrecorded')}.")
    if epoch := summary["selection"]["epoch"]:
        print(f"Epoch: {epoch}.")
    if (settings := summary["selection"]["settings"]) != "fixed":
        print(f"Settings: {settings}{', on validation trials' * ('optimistic' not in settings)}.")
    if "optimistic" in settings:
        print(OPTIMISTIC)
    if confounds := summary.get("confounds"):
        print(confounded("This score", confounds))
    if run.about["command"] == "sweep":
        print(f"Best config: {shell_path(run.run_dir / 'best.yaml')}")
    if paper := summary["paper"]:
        print(f"{paper['source']} report {paper['accuracy']:.2%}. {paper['difference']}")
    _show_next(run.run_dir, run)


def show_grid(path: Path, runs: list[Run]) -> None:
    scored = [run for run in runs if run.metrics]
    if scored:
        accuracy = pd.concat([run.scores["accuracy"] for run in scored], axis=1)
        print("\nAccuracy % by subject")
        rows = [
            (subject, *(_number("accuracy", value) for value in row))
            for subject, row in accuracy.iterrows()
        ]
        print_table(["Subject", *(run.name for run in scored)], rows)
        print("\nMean ± standard deviation across subjects")
        print_table(
            ["Run", *_COLUMNS.values()],
            [
                (_title(run.summary), *(_spread(m, run.metrics[m]) for m in _COLUMNS))
                for run in scored
            ],
        )
    for run in scored:
        if confounds := run.summary.get("confounds"):
            print(confounded(run.name, confounds))
    _show_next(path, runs[0])


def _title(summary: dict[str, Any]) -> str:
    return summary["name"] + "".join(f" [{mark}]" for mark in marks(summary))


def _number(metric: str, value: float | None) -> str:
    if value is None or pd.isna(value):
        return "-"
    return f"{100 * value:.1f}" if _COLUMNS[metric].endswith("%") else f"{value:.3f}"


def _spread(metric: str, values: dict[str, float | None]) -> str:
    return f"{_number(metric, values['mean'])} ± {_number(metric, values['std'])}"


def _show_next(path: Path, run: Run) -> None:
    uri = run.config.tracking.uri
    option = (
        f" tracking.uri={shlex.quote(uri)}"
        if uri and tracking_uri(uri) != tracking_uri(None)
        else ""
    )
    print(f"\nFiles:  {shell_path(path)}")
    print(f"MLflow: {uri if uri and uri.startswith('http') else f'mi-lightning ui{option}'}")
    if run.metrics:
        print(f"Report: mi-lightning compare {shell_path(path)}")
