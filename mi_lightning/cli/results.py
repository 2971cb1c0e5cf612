"""The tables that `train` and `sweep` end with."""

import logging
import shlex
from pathlib import Path
from typing import Any

import pandas as pd

from mi_lightning.cli.terminal import print_table
from mi_lightning.config.data import data_name
from mi_lightning.config.overrides import as_override_text
from mi_lightning.errors import listing
from mi_lightning.runs.chance import against_chance, chance_levels
from mi_lightning.runs.folder import Run, score_marks, shell_path, with_marks
from mi_lightning.runs.store import tracking_uri
from mi_lightning.runs.summary import OPTIMISTIC, confound_warning

log = logging.getLogger(__name__)
_COLUMNS = {
    "accuracy": "Accuracy %",
    "chance": "Chance %",
    "balanced_accuracy": "Balanced %",
    "kappa": "Kappa",
    "f1": "F1 %",
    "auc": "AUC",
}
_KINDS_OF_FIT = {"fits": "fits", "pretrainings": "pre-trainings", "search_fits": "search fits"}
_MOST_NOTES = 10


def show_run(run: Run) -> None:
    summary = run.summary
    cautions = _chance_cautions(run) if run.metrics else []
    _show_fit_notes([run])
    print(f"\n{_title(summary)}")
    if summary["metrics"]:
        scores, columns = _scores(run), _columns([run])
        table = pd.concat([scores, scores.agg(["mean", "std"])])
        rows = [(name, *(_number(m, row[m]) for m in columns)) for name, row in table.iterrows()]
        print_table(["Subject", *columns.values()], rows)
    else:
        n_trained = run.fits[0].result()["trials"]["train"]
        print(
            f"Trained on {n_trained} of the data's {run.about['data']['n_trials']} trials. "
            "protocol=final tests none, so there is no test score."
        )
        for fit in run.fits:
            print(f"Decoder: {shell_path(fit.decoder_path)}")
    for caution in cautions:
        print(caution)
    _show_eyes(run, "This run")
    print(f"Device: {summary.get('device', 'unrecorded')}.")
    _show_reuse([run])
    if epoch := summary["selection"]["epoch"]:
        print(f"Epoch: {epoch}.")
    if (settings := summary["selection"]["settings"]) != "fixed":
        print(f"Settings: {settings}{', on validation trials' * ('optimistic' not in settings)}.")
    if "optimistic" in settings:
        print(OPTIMISTIC)
    if confounds := summary.get("confounds"):
        print(confound_warning("This score", confounds))
    if run.about["command"] == "sweep":
        _show_chosen(summary.get("chosen") or {})
        print(f"Best config: {shell_path(run.run_dir / 'best.yaml')}")
    if paper := summary["paper"]:
        print(f"{paper['source']} report {paper['accuracy']:.2%}. {paper['difference']}")
    _show_next(run.run_dir, run)


def _show_eyes(run: Run, name: str) -> None:
    if eyes := run.summary.get("eyes"):
        print(
            f"{name} can read slow waves. On the same folds the eyes alone, as slow waves at "
            f"{eyes['channels']}, score {eyes['balanced_accuracy']:.1%} balanced accuracy. "
            "experiment=imagery filters them out."
        )


def _show_chosen(chosen: dict[str, dict[str, Any]], whose: str = "") -> None:
    """`chosen` has the winning values of each study: one for all folds, or one for each fold."""
    studies_by_values: dict[str, list[str]] = {}
    for study, values in chosen.items():
        typed = [shlex.quote(f"{key}={as_override_text(value)}") for key, value in values.items()]
        studies_by_values.setdefault(" ".join(typed), []).append(study)
    for text, studies in studies_by_values.items():
        where = f" in {listing(studies, 4)}" if len(studies_by_values) > 1 else ""
        print(f"Chosen{whose}{where}: {text}")


def show_grid(path: Path, runs: list[Run]) -> None:
    _show_fit_notes(runs)
    scored = [run for run in runs if run.metrics]
    # Subject 10 of one data set is not subject 10 of another, so each set has a table of its own.
    by_data: dict[str, list[Run]] = {}
    for run in scored:
        by_data.setdefault(run.about["data"]["digest"], []).append(run)
    for same_data in by_data.values():
        where = f" of {data_name(same_data[0].config.model_dump())}" if len(by_data) > 1 else ""
        print(f"\nAccuracy % by subject{where}")
        _show_subjects(same_data)
    if scored:
        columns = _columns(scored)
        rows = []
        for run in scored:
            scores = _scores(run)
            rows.append((_title(run.summary), *(_spread(m, scores[m]) for m in columns)))
        print("\nMean ± standard deviation across subjects")
        print_table(["Run", *columns.values()], rows)
    for run in scored:
        for caution in _chance_cautions(run):
            print(caution)
        if confounds := run.summary.get("confounds"):
            print(confound_warning(run.name, confounds))
        _show_eyes(run, run.name)
    for run in runs:
        _show_chosen(run.summary.get("chosen") or {}, f" for {run.name}")
    _show_reuse(runs)
    _show_next(path, runs[0])


def _show_fit_notes(runs: list[Run]) -> None:
    """The notes that arose while fitting, each once. The others are shown before or below."""
    names_by_note: dict[str, list[str]] = {}
    for run in runs:
        elsewhere = [*run.about["notes"], *(_chance_cautions(run) if run.metrics else [])]
        for note in run.summary["notes"]:
            if note not in elsewhere:
                names_by_note.setdefault(note, []).append(run.name)
    for note, names in list(names_by_note.items())[:_MOST_NOTES]:
        log.warning(note if len(names) == len(runs) else f"{listing(names, 3)}: {note}")
    if len(names_by_note) > _MOST_NOTES:
        log.warning(f"summary.json has {len(names_by_note) - _MOST_NOTES} more notes.")


def _show_reuse(runs: list[Run]) -> None:
    parts = []
    for key, title in _KINDS_OF_FIT.items():
        trained, reused = (
            sum(run.summary[key][how] for run in runs) for how in ("trained", "reused")
        )
        if reused:
            parts.append(f"{reused} of {trained + reused} {title}")
    if parts:
        print(f"Reused: {', '.join(parts)}. Their costs are the times that they once took.")


def _show_subjects(runs: list[Run]) -> None:
    """One column of chance levels serves all the runs, unless their test trials differ in it."""
    scores = [_scores(run) for run in runs]
    is_shared = all(own["chance"].equals(scores[0]["chance"]) for own in scores)
    header, columns = ["Subject"], []
    for run, own in zip(runs, scores, strict=True):
        header.append(run.name)
        columns.append(own["accuracy"])
        if not is_shared or run is runs[-1]:
            header.append("Chance")
            columns.append(own["chance"])
    rows = [
        (subject, *(_number("accuracy", value) for value in row))
        for subject, row in pd.concat(columns, axis=1).iterrows()
    ]
    print_table(header, rows)


def _scores(run: Run) -> pd.DataFrame:
    return run.scores.assign(chance=chance_levels(run.predictions)["accuracy"])


def _columns(runs: list[Run]) -> dict[str, str]:
    """With balanced classes, balanced accuracy would only repeat accuracy."""
    if any(against_chance(run.predictions).unbalanced for run in runs):
        return _COLUMNS
    return {key: title for key, title in _COLUMNS.items() if key != "balanced_accuracy"}


def _chance_cautions(run: Run) -> list[str]:
    balanced_accuracy = run.summary["metrics"]["balanced_accuracy"]["mean"]
    return against_chance(run.predictions).cautions(run.name, balanced_accuracy)


def _title(summary: dict[str, Any]) -> str:
    return with_marks(summary["name"], score_marks(summary))


def _number(metric: str, value: float | None) -> str:
    if value is None or pd.isna(value):
        return "-"
    return f"{100 * value:.1f}" if _COLUMNS[metric].endswith("%") else f"{value:.3f}"


def _spread(metric: str, values: pd.Series) -> str:
    if metric == "chance":
        return _number(metric, values.mean())
    return f"{_number(metric, values.mean())} ± {_number(metric, values.std())}"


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
