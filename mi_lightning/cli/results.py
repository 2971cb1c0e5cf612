"""This module prints the result tables and notes at the end of the `train` and `sweep` commands."""

import logging
import shlex
from pathlib import Path
from typing import Any

import pandas as pd

from mi_lightning.cli.terminal import print_table
from mi_lightning.config.data import dataset_name
from mi_lightning.config.overrides import as_override_text
from mi_lightning.errors import format_list
from mi_lightning.runs.chance import against_chance, chance_levels
from mi_lightning.runs.folder import Run, caution_marks, shell_path, with_caution_marks
from mi_lightning.runs.store import tracking_uri
from mi_lightning.runs.summary import OPTIMISTIC, confound_warning

log = logging.getLogger(__name__)
_COLUMN_TITLES = {
    "accuracy": "Accuracy %",
    "chance": "Chance %",
    "balanced_accuracy": "Balanced %",
    "kappa": "Kappa",
    "f1": "F1 %",
    "auc": "AUC",
}
_PERCENT_METRICS = ("accuracy", "chance", "balanced_accuracy", "f1")
# The keys of `summary.json` that count fits, and what messages call those fits.
_KINDS_OF_FIT = {"fits": "fits", "pretrainings": "pre-trainings", "search_fits": "search fits"}
_MAX_NOTES_SHOWN = 10


def show_run(run: Run) -> None:
    """Print a finished run's scores, the cautions that go with them, and where its files are."""
    summary = run.summary
    _log_training_notes([run])
    print(f"\n{_title(summary)}")
    if summary["metrics"]:
        _print_scores(run)
    else:
        _print_final_decoders(run)
    for caution in _cautions_on_chance_level(run):
        print(caution)
    _warn_of_eye_movements([run], show_names=False)
    print(f"Device: {summary.get('device', 'unrecorded')}.")
    _print_reuse([run])
    _print_how_model_was_chosen(summary)
    if summary.get("confounds"):
        print(confound_warning("This score", summary["confounds"]))
    if run.about["command"] == "sweep":
        _print_chosen_settings(run)
        print(f"Best config: {shell_path(run.run_dir / 'best.yaml')}")
    paper = summary["paper"]
    if paper:
        print(f"{paper['source']} report {paper['accuracy']:.2%}. {paper['difference']}")
    _print_next_steps(run.run_dir, run)


def show_grid(path: Path, runs: list[Run]) -> None:
    """Print the scores of a grid's finished runs side by side, with any warnings about them.

    A grid has one training run for each combination of the values given to `train -m`.

    Args:
        path: The grid's folder.
        runs: Its runs.
    """
    _log_training_notes(runs)
    scored_runs = [run for run in runs if run.metrics]
    # Subject 10 of one data set is not subject 10 of another, so each set has a table of its own.
    runs_by_data: dict[str, list[Run]] = {}
    for run in scored_runs:
        runs_by_data.setdefault(run.about["data"]["digest"], []).append(run)
    for same_data in runs_by_data.values():
        heading = "Accuracy % by subject"
        if len(runs_by_data) > 1:
            heading += f" of {dataset_name(same_data[0].config.model_dump())}"
        print(f"\n{heading}")
        _print_accuracy_by_subject(same_data)
    if scored_runs:
        _print_mean_scores(scored_runs)
    for run in scored_runs:
        for caution in _cautions_on_chance_level(run):
            print(caution)
        if run.summary.get("confounds"):
            print(confound_warning(f"The run {run.name}", run.summary["confounds"]))
    _warn_of_eye_movements(scored_runs, show_names=True)
    for run in runs:
        _print_chosen_settings(run, label=f"Chosen for {run.name}")
    _print_reuse(runs)
    _print_next_steps(path, runs[0])


def _print_scores(run: Run) -> None:
    """Print a table of each subject's metrics, with their mean and standard deviation."""
    scores, columns = _scores_with_chance(run), _columns_to_show([run])
    table = pd.concat([scores, scores.agg(["mean", "std"])])
    rows = []
    for subject, row in table.iterrows():
        rows.append([subject, *(_format_score(metric, row[metric]) for metric in columns)])
    print_table(["Subject", *columns.values()], rows)


def _print_final_decoders(run: Run) -> None:
    """Print the paths of the decoders of a `protocol=final` run, which has no scores."""
    n_trained = run.fits[0].result()["trials"]["train"]
    print(
        f"Trained on {n_trained} of the data's {run.about['data']['n_trials']} trials. "
        "protocol=final reserves no trials for testing, so there is no test score."
    )
    for fit in run.fits:
        print(f"Decoder: {shell_path(fit.decoder_path)}")


def _print_how_model_was_chosen(summary: dict[str, Any]) -> None:
    """Print which training epoch's model was tested, such as the last one.

    If a hyperparameter search chose the settings, also print the kind of search.
    """
    epoch, search_kind = summary["selection"]["epoch"], summary["selection"]["settings"]
    if epoch:
        print(f"Tested epoch: {epoch}.")
    search_saw_test_trials = "optimistic" in caution_marks(summary)
    if search_saw_test_trials:
        print(f"Settings: {search_kind}.")
        print(OPTIMISTIC)  # a warning that the score may be too high
    elif search_kind != "fixed":
        print(f"Settings: {search_kind}, on validation trials.")


def _warn_of_eye_movements(runs: list[Run], show_names: bool) -> None:
    """Warn if slow waves were not filtered out, and print the accuracy from eye movements alone.

    Args:
        runs: The finished training runs. Runs share a line if that accuracy is the same for them.
        show_names: Whether to say which runs each line belongs to.
    """
    names_by_score: dict[str, list[str]] = {}
    for run in runs:
        eyes = run.summary.get("eyes")
        if eyes:
            score = (
                "On the same folds, eye movements alone, measured as slow waves at "
                f"{eyes['channels']}, reach {eyes['balanced_accuracy']:.1%} balanced accuracy"
            )
            names_by_score.setdefault(score, []).append(run.name)
    if not names_by_score:
        return
    print(
        "Slow waves are kept in the signal, so a score may come from eye movements. To filter out "
        "slow waves, use experiment=imagery."
    )
    for score, names in names_by_score.items():
        print(f"  {score} (for {format_list(names)})." if show_names else f"  {score}.")


def _print_chosen_settings(run: Run, label: str = "Chosen") -> None:
    """Print the values that a hyperparameter search chose, on lines that start with `label`.

    Each value is printed as `key=value`. A nested search chooses values separately for each fold.
    Folds with the same values share a line.
    """
    folds_by_settings: dict[str, list[str]] = {}
    for fold, values in (run.summary.get("chosen") or {}).items():
        words = [shlex.quote(f"{key}={as_override_text(value)}") for key, value in values.items()]
        folds_by_settings.setdefault(" ".join(words), []).append(fold)
    for settings, folds in folds_by_settings.items():
        where = f" in {format_list(folds, 4)}" if len(folds_by_settings) > 1 else ""
        print(f"{label}{where}: {settings}")


def _log_training_notes(runs: list[Run]) -> None:
    """Log each note from training once. If only some runs have a note, their names are added."""
    run_names_by_note: dict[str, list[str]] = {}
    for run in runs:
        for note in _training_notes(run):
            run_names_by_note.setdefault(note, []).append(run.name)
    for note, names in list(run_names_by_note.items())[:_MAX_NOTES_SHOWN]:
        log.warning(note if len(names) == len(runs) else f"{format_list(names, 3)}: {note}")
    if len(run_names_by_note) > _MAX_NOTES_SHOWN:
        log.warning(
            f"{len(run_names_by_note) - _MAX_NOTES_SHOWN} more notes are not shown here. You can "
            "read them in each run's summary.json."
        )


def _training_notes(run: Run) -> list[str]:
    """Return the notes from a run's training, with each text only once.

    A stored note may start with the fold and seed that it is about, as in "subject-1 seed 0: ".
    Notes that differ only in that prefix become one note, which lists those folds and seeds.
    """
    # These notes were shown before training, or are shown below the scores.
    shown_elsewhere = [*run.about["notes"], *_cautions_on_chance_level(run)]
    # A fit is one training, on one fold and with one seed. Its name is that prefix.
    fit_names = {fit.name for fit in run.fits}
    fit_names_by_text: dict[str, list[str]] = {}
    for note in run.summary["notes"]:
        if note in shown_elsewhere:
            continue
        prefix, _, text = note.partition(": ")
        if prefix in fit_names:
            fit_names_by_text.setdefault(text, []).append(prefix)
        else:
            fit_names_by_text.setdefault(note, [])
    notes = []
    for text, names in fit_names_by_text.items():
        is_about_whole_run = not names or set(names) == fit_names
        notes.append(text if is_about_whole_run else f"{format_list(names, 3)}: {text}")
    return notes


def _print_reuse(runs: list[Run]) -> None:
    """Print how many trained models were copied from earlier runs, if any were."""
    parts = []
    for key, title in _KINDS_OF_FIT.items():
        n_trained = sum(run.summary[key]["trained"] for run in runs)
        n_reused = sum(run.summary[key]["reused"] for run in runs)
        if n_reused:
            parts.append(f"{n_reused} of {n_trained + n_reused} {title}")
    if parts:
        print(
            f"Reused: {', '.join(parts)}. These were trained earlier with the same settings and "
            "data. The reported training time includes the time that they took then."
        )


def _print_accuracy_by_subject(runs: list[Run]) -> None:
    """Print a table of accuracy with a row for each subject and a column for each run.

    The runs share one column of chance levels, unless their test trials give different levels.
    """
    all_scores = [_scores_with_chance(run) for run in runs]
    has_same_chance = all(scores["chance"].equals(all_scores[0]["chance"]) for scores in all_scores)
    header, columns = ["Subject"], []
    for run, scores in zip(runs, all_scores, strict=True):
        header.append(run.name)
        columns.append(scores["accuracy"])
        if not has_same_chance or run is runs[-1]:
            header.append("Chance")
            columns.append(scores["chance"])
    rows = []
    for subject, row in pd.concat(columns, axis=1).iterrows():
        rows.append([subject, *(_format_score("accuracy", value) for value in row)])
    print_table(header, rows)


def _print_mean_scores(runs: list[Run]) -> None:
    """Print a table with each run's mean and standard deviation of each metric across subjects."""
    columns = _columns_to_show(runs)
    rows = []
    for run in runs:
        scores = _scores_with_chance(run)
        cells = [_format_mean_and_std(metric, scores[metric]) for metric in columns]
        rows.append([_title(run.summary), *cells])
    print("\nMean ± standard deviation across subjects")
    print_table(["Run", *columns.values()], rows)


def _scores_with_chance(run: Run) -> pd.DataFrame:
    """Return each subject's metrics, with a column `chance` for the chance level of accuracy."""
    return run.scores.assign(chance=chance_levels(run.predictions)["accuracy"])


def _columns_to_show(runs: list[Run]) -> dict[str, str]:
    """Return the title of each metric to show.

    Balanced accuracy is left out if the classes are balanced, since it would repeat accuracy.
    """
    if any(against_chance(run.predictions).unbalanced for run in runs):
        return _COLUMN_TITLES
    return {key: title for key, title in _COLUMN_TITLES.items() if key != "balanced_accuracy"}


def _cautions_on_chance_level(run: Run) -> list[str]:
    """Return warnings about how a run's score compares with chance, or none if it has no score."""
    if not run.metrics:
        return []
    balanced_accuracy = run.summary["metrics"]["balanced_accuracy"]["mean"]
    return against_chance(run.predictions).cautions(run.name, balanced_accuracy)


def _title(summary: dict[str, Any]) -> str:
    """Return a run's name, with any warning labels for its score, such as "[simulated]"."""
    return with_caution_marks(summary["name"], caution_marks(summary))


def _format_score(metric: str, value: float | None) -> str:
    """Format a metric's value as a percentage or with three decimals, or as "-" if it is absent."""
    if value is None or pd.isna(value):
        return "-"
    return f"{100 * value:.1f}" if metric in _PERCENT_METRICS else f"{value:.3f}"


def _format_mean_and_std(metric: str, values: pd.Series) -> str:
    """Format the subjects' values of a metric as "mean ± std".

    Only the mean is shown for the chance level, and for a single subject.
    """
    mean = _format_score(metric, values.mean())
    if metric == "chance" or len(values) == 1:
        return mean
    return f"{mean} ± {_format_score(metric, values.std())}"


def _print_next_steps(path: Path, run: Run) -> None:
    """Print the results folder `path`, and the commands that open MLflow and write a report."""
    uri = run.config.tracking.uri
    if uri and uri.startswith("http"):
        mlflow_hint = uri
    elif uri and tracking_uri(uri) != tracking_uri(None):
        mlflow_hint = f"mi-lightning ui tracking.uri={shlex.quote(uri)}"
    else:
        mlflow_hint = "mi-lightning ui"
    print(f"\nFiles:  {shell_path(path)}")
    print(f"MLflow: {mlflow_hint}")
    if run.metrics:
        print(f"Report: mi-lightning compare {shell_path(path)}")
