"""Brings every study to its exact budget, a task for each trial, and then writes the winners."""

import logging
import shutil
from collections import Counter, defaultdict
from itertools import zip_longest
from pathlib import Path

import optuna
import pandas as pd
from optuna.trial import FrozenTrial, TrialState

from mi_lightning.config.compose import with_settings
from mi_lightning.errors import ChangedError, RunError, UserError
from mi_lightning.experiment.launchers.task import Launcher, Task
from mi_lightning.experiment.migration import TRIAL_SCORES
from mi_lightning.experiment.progress import watching
from mi_lightning.experiment.run_fold import RunContext
from mi_lightning.experiment.search.design import Search, grid_points, settings
from mi_lightning.experiment.search.plots import plot_search
from mi_lightning.experiment.search.points import held_out_by
from mi_lightning.experiment.search.provenance import chosen_by
from mi_lightning.experiment.search.study import (
    COUNTED,
    n_counted,
    open_storage,
    seconds_at_work,
    storage_uri,
    trial_folder,
)
from mi_lightning.runs.fold_folder import CHECKPOINT, DECODER
from mi_lightning.runs.folder import Run, write_config
from mi_lightning.runs.tables import write_csv
from mi_lightning.runs.tracking import SearchTrial, Tracker

log = logging.getLogger(__name__)
SPARE_FAILURES = 3
MOST_REASONS = 3  # that get a note of their own
ROUND = 8  # a free cluster would start every trial at once, leaving a sampler nothing to learn from
LARGEST_ROUND = 1000  # its trials are queued in the study, which every task reads
_OPEN = (TrialState.RUNNING, TrialState.WAITING)
_COLUMNS = ("number", "value", "datetime_start", "duration", "params", "user_attrs", "state")
Studies = dict[str, optuna.Study]


def run_search(search: Search, run: Run, launcher: Launcher, tracker: Tracker) -> list[str]:
    """Finish the search and write its winners. Returns notes on the settings it could not try."""
    uri = storage_uri(search.sweep.storage, run.run_dir)
    storage = open_storage(uri)
    studies = {
        key: optuna.create_study(
            storage=storage,
            study_name=f"{run.about['study']} {key}",
            direction="maximize" if search.sweep.metric == "accuracy" else "minimize",
            load_if_exists=True,
        )
        for key in search.studies
    }
    if (run.run_dir / "best.yaml").exists() and any(
        n_counted(s) < search.n_trials for s in studies.values()
    ):
        raise UserError(
            "This sweep has chosen its winner, but its trials are not in sweep.storage."
        )
    try:
        if not (run.run_dir / "best.yaml").exists():
            _meet_budget(search, studies, uri, run, launcher, tracker)
    finally:
        tables = [_table(study).assign(fold=key) for key, study in studies.items()]
        write_csv(pd.concat(tables).query("state != 'WAITING'"), run.run_dir / "trials.csv")
        _log_trials(search, studies, run, tracker)
    if not (run.run_dir / "best.yaml").exists():
        plot_search(list(studies.values()), search.sweep.metric, run.run_dir)
        _write_winners(search, studies, run)
    run.about["chosen"] = {
        key: settings(search.space, study.best_params) for key, study in studies.items()
    }
    trials = [trial for study in studies.values() for trial in study.get_trials(deepcopy=False)]
    run.about["search_fits"] = {
        outcome: sum(trial.user_attrs.get(outcome, 0) for trial in trials)
        for outcome in ("trained", "reused")
    }
    return _untried_notes(trials)


def _untried_notes(trials: list[FrozenTrial]) -> list[str]:
    by_reason = defaultdict(list)
    for trial in trials:
        if "reason" in trial.user_attrs:
            by_reason[trial.user_attrs["reason"]].append(trial)
    notes = []
    for reason, untried in list(by_reason.items())[:MOST_REASONS]:
        example = " ".join(f"{key}={value}" for key, value in untried[0].params.items())
        notes.append(
            f"{len(untried)} of {len(trials)} search trials have no score, such as {example}. "
            f"{reason}"
        )
    if len(by_reason) > MOST_REASONS:
        notes.append("trials.csv has the reasons why other search trials have no score.")
    return notes


def _table(study: optuna.Study) -> pd.DataFrame:
    table = study.trials_dataframe(_COLUMNS).drop(columns="user_attrs_seconds", errors="ignore")
    seconds = [seconds_at_work(trial) for trial in study.get_trials(deepcopy=False)]
    return table.assign(duration=pd.to_timedelta(pd.Series(seconds, dtype=float), unit="s"))


def _meet_budget(
    search: Search, studies: Studies, uri: str, run: Run, launcher: Launcher, tracker: Tracker
) -> None:
    tally: Counter[str] = Counter()

    def measure() -> tuple[float, str]:
        return tally["done"] / search.n_tasks, f"{tally['done']} of {search.n_tasks} trials done"

    for study in studies.values():
        _fail_running(study, unless_saved_in=run.workspace)
    while True:
        # Studies take turns, so that few of one study's trials start without the others' scores.
        each = [_missing(search, key, study, uri, run) for key, study in studies.items()]
        if not (tasks := [task for turn in zip_longest(*each) for task in turn if task]):
            break
        tally["done"] = sum(map(n_counted, studies.values()))
        with watching(measure, lambda: _log_trials(search, studies, run, tracker)):
            for task, error in launcher.run(tasks):
                if isinstance(error, ChangedError):
                    raise error
                tally["failed" if error else "done"] += 1
                if error:
                    log.error(f"A trial for {task.name} failed, and is replaced: {error}")
                if error and tally["failed"] > SPARE_FAILURES + tally["done"]:
                    raise RunError(f"Most trials fail: {error}\nTo go on: {run.resume_command}")
        for study in studies.values():
            _fail_running(study)
    for folder in run.workspace.glob("trial-*"):  # of the trials that failed
        shutil.rmtree(folder, ignore_errors=True)


def _fail_running(study: optuna.Study, unless_saved_in: Path | None = None) -> None:
    """No worker is alive now, so any trial marked RUNNING was killed. Fail it unless it can resume.

    Its settings may be what killed it, unless the whole search was stopped and it had saved work.
    """
    for trial in study.get_trials(states=[TrialState.RUNNING]):
        folder = unless_saved_in and trial_folder(unless_saved_in, study.study_name, trial)
        saved = {file.name for file in folder.rglob("*")} if folder else set()
        if not saved & {CHECKPOINT, DECODER, TRIAL_SCORES}:
            study.tell(trial.number, state=TrialState.FAIL)


def _queue_round(search: Search, study: optuna.Study) -> list[int]:
    """The numbers of the next trials. They are made here, so that each task has its own."""
    if search.sweep.sampler == "grid":
        trials = study.get_trials(deepcopy=False, states=[*COUNTED, *_OPEN])
        taken = [trial.system_attrs.get("fixed_params") for trial in trials]
        for point in grid_points(search.space)[: search.n_trials]:
            if point not in taken:
                study.enqueue_trial(point)
        return [trial.number for trial in study.get_trials(deepcopy=False, states=_OPEN)]
    count = max(min(search.n_trials - n_counted(study), LARGEST_ROUND), 0)
    if search.sweep.sampler in ("tpe", "gp") and not search.config.launcher.workers:
        count = min(count, max(search.n_trials // 4, ROUND))
    for _ in range(count - len(study.get_trials(deepcopy=False, states=_OPEN))):
        study.enqueue_trial({})  # its settings are drawn when it starts
    return [trial.number for trial in study.get_trials(deepcopy=False, states=_OPEN)][:count]


def _missing(search: Search, key: str, study: optuna.Study, uri: str, run: Run) -> list[Task]:
    if not (numbers := _queue_round(search, study)):
        return []
    sweep = search.sweep.model_copy(update={"n_trials": search.n_trials})
    folds = held_out_by(search.plan), [f.name for f in search.studies[key]], len(search.inner(key))
    arguments = search.config, sweep, search.space, *folds, uri, study.study_name
    return [
        Task(key, "search.trial:run_trial", (*arguments, RunContext.of(run), n)) for n in numbers
    ]


def _log_trials(search: Search, studies: Studies, run: Run, tracker: Tracker) -> None:
    ended = []
    for key, study in studies.items():
        for trial in study.get_trials(deepcopy=False, states=[*COUNTED, TrialState.FAIL]):
            metric = f"val/{search.sweep.metric}"
            metrics = [
                (f"interim/{metric}", value, step)
                for step, value in trial.intermediate_values.items()
            ]
            if trial.state == TrialState.COMPLETE and trial.value is not None:
                metrics.insert(0, (metric, trial.value, 0))  # Compare plots the first
            name = f"{run.name} / {f'{key} ' * search.nested}trial {trial.number}"
            tags = {"kind": "trial", "state": trial.state.name, "fold": key}
            status = {"COMPLETE": "FINISHED", "PRUNED": "KILLED", "FAIL": "FAILED"}[
                trial.state.name
            ]
            seconds = seconds_at_work(trial)
            ended.append(SearchTrial(name, trial.params, tags, metrics, status, seconds))
    tracker.sync_trials(ended)


def _write_winners(search: Search, studies: Studies, run: Run) -> None:
    winners = []
    for key, study in studies.items():
        if not study.get_trials(states=[TrialState.COMPLETE]):
            reasons = [t.user_attrs["reason"] for t in study.trials if "reason" in t.user_attrs]
            raise UserError(f"No trial for {key} could be completed. {reasons[0]}")
        config = with_settings(
            search.config, settings(search.space, study.best_params) | {"name": None}
        )
        seen = chosen_by(run.name, search.config, search.plan.trials, search.studies[key])
        config = config.model_copy(update={"chosen_by": seen})
        winners.append((study.best_value, config))
        if search.nested:
            write_config(config, run.fold_dir(key) / "config.yaml")
    best = (max if search.sweep.metric == "accuracy" else min)(
        winners, key=lambda winner: winner[0]
    )
    write_config(best[1], run.run_dir / "best.yaml")
