"""Runs the Optuna studies of a hyperparameter search, and then saves the best settings.

This module runs in the main process. It queues search trials until each study has exactly
`sweep.n_trials` completed or pruned ones. Workers run them with `trial.run_trial`.
"""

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
from mi_lightning.experiment.migration import OLD_SCORES_FILE
from mi_lightning.experiment.progress import show_progress
from mi_lightning.experiment.run_fold import RunContext
from mi_lightning.experiment.search.design import Search, StudyContext, grid_points, trial_settings
from mi_lightning.experiment.search.plots import plot_search
from mi_lightning.experiment.search.points import digest_test_trials
from mi_lightning.experiment.search.provenance import make_chosen_by
from mi_lightning.experiment.search.study import (
    FINISHED_STATES,
    count_finished_trials,
    open_storage,
    storage_uri,
    trial_folder,
    trial_seconds,
)
from mi_lightning.runs.fit_folder import CHECKPOINT, DECODER
from mi_lightning.runs.folder import Run, write_config
from mi_lightning.runs.tables import write_csv
from mi_lightning.runs.tracking import SearchTrial, Tracker

log = logging.getLogger(__name__)
SPARE_FAILURES = 3  # The search stops if failures outnumber finished trials by more than this.
MAX_REASON_NOTES = 3  # This many reasons for a missing score get a note of their own.
# An idle cluster would start every trial at once, and the sampler would have no scores to learn
# from. So trials are queued in rounds: a quarter of the study at a time, but at least this many.
MIN_ROUND_SIZE = 8
MAX_ROUND_SIZE = 1000  # Every task reads the whole study, including its queued trials.
_MLFLOW_STATUS = {"COMPLETE": "FINISHED", "PRUNED": "KILLED", "FAIL": "FAILED"}
_UNFINISHED_STATES = (TrialState.RUNNING, TrialState.WAITING)
_COLUMNS = ("number", "value", "datetime_start", "duration", "params", "user_attrs", "state")
Studies = dict[str, optuna.Study]


def run_search(search: Search, run: Run, launcher: Launcher, tracker: Tracker) -> list[str]:
    """Finish a hyperparameter search, and write the best settings, trials.csv and the figures.

    A search trial is one set of settings that is tried. Optuna records search trials in a study.
    There is one study for all folds, or one for each fold if each chooses its own settings.

    Args:
        search: The search to run. `search.sweep` is its section of the config.
        run: The run in whose folder the results are written.
        launcher: Runs the search trials.
        tracker: Logs the search trials to MLflow.

    Returns:
        Notes for the user about settings that could not be scored.

    Raises:
        RunError: If most search trials fail.
        UserError: If an Optuna study has no completed search trial, or if `sweep.storage` has lost
            the search trials.
    """
    uri = storage_uri(search.sweep.storage, run.run_dir)
    storage = open_storage(uri)
    studies = {
        fold_name: optuna.create_study(
            storage=storage,
            study_name=f"{run.about['study']} {fold_name}",  # `run.about` is the run's run.json.
            direction="maximize" if search.sweep.metric == "accuracy" else "minimize",
            load_if_exists=True,
        )
        for fold_name in search.folds_by_study  # The name is "all" if all folds share one study.
    }
    has_winners = (run.run_dir / "best.yaml").exists()
    if has_winners and min(map(count_finished_trials, studies.values())) < search.n_trials:
        raise UserError(
            "Cannot resume, because Optuna's record of this run's hyperparameter search is missing "
            "or incomplete in sweep.storage. The search has finished, but the run still needs that "
            "record for its report. Resume with the sweep.storage that the search used."
        )
    try:
        if not has_winners:
            _run_remaining_trials(search, studies, uri, run, launcher, tracker)
    finally:
        tables = [_trials_table(study).assign(fold=name) for name, study in studies.items()]
        write_csv(pd.concat(tables).query("state != 'WAITING'"), run.run_dir / "trials.csv")
        _log_trials(search, studies, run, tracker)
    if not has_winners:
        plot_search(list(studies.values()), search.sweep.metric, run.run_dir)
        _write_winners(search, studies, run)
    run.about["chosen"] = {
        name: trial_settings(search.space, study.best_params) for name, study in studies.items()
    }
    trials = [trial for study in studies.values() for trial in study.get_trials(deepcopy=False)]
    run.about["search_fits"] = {
        outcome: sum(trial.user_attrs.get(outcome, 0) for trial in trials)
        for outcome in ("trained", "reused")
    }
    return _unscored_trial_notes(trials)


def _unscored_trial_notes(trials: list[FrozenTrial]) -> list[str]:
    """Return a note for each reason why search trials got no score, with example settings."""
    by_reason = defaultdict(list)
    for trial in trials:
        if "reason" in trial.user_attrs:
            by_reason[trial.user_attrs["reason"]].append(trial)
    notes = []
    for reason, unscored in list(by_reason.items())[:MAX_REASON_NOTES]:
        example = " ".join(f"{key}={value}" for key, value in unscored[0].params.items())
        notes.append(
            f"The search could not score {len(unscored)} of the {len(trials)} sets of settings "
            f"that it tried. The first such set was {example}. Its error was: {reason}"
        )
    if len(by_reason) > MAX_REASON_NOTES:
        notes.append(
            f"Only the first {MAX_REASON_NOTES} errors that left settings without a score are "
            "shown. The file trials.csv lists every set of settings that the search tried."
        )
    return notes


def _trials_table(study: optuna.Study) -> pd.DataFrame:
    """Return a table with one row for each set of settings that an Optuna study tried."""
    # Optuna's `duration` includes any time for which the search was stopped. It is replaced by the
    # seconds of real work, so the column `user_attrs_seconds` would only repeat it.
    table = study.trials_dataframe(_COLUMNS).drop(columns="user_attrs_seconds", errors="ignore")
    seconds = [trial_seconds(trial) for trial in study.get_trials(deepcopy=False)]
    return table.assign(duration=pd.to_timedelta(pd.Series(seconds, dtype=float), unit="s"))


def _run_remaining_trials(
    search: Search, studies: Studies, uri: str, run: Run, launcher: Launcher, tracker: Tracker
) -> None:
    """Have workers run Optuna trials (sets of settings) until each study has `search.n_trials`.

    The trials are queued one batch at a time. Each trial that fails is replaced by a new one.
    """
    counts: Counter[str] = Counter()

    def measure() -> tuple[float, str]:
        """Return the fraction of the search trials that are done, and a progress caption."""
        n_in_all_studies = search.n_tasks
        caption = f"{counts['done']} of {n_in_all_studies} trials done"
        return counts["done"] / n_in_all_studies, caption

    for study in studies.values():
        # A stopped search leaves trials unfinished. Mark those without saved progress as failed.
        _fail_killed_trials(study, progress_folder=run.pretraining_and_search_dir)
    while True:
        tasks_by_study = [
            _queue_next_tasks(search, name, study, uri, run) for name, study in studies.items()
        ]
        # Mix the studies, so that few trials of one study run at the same time. Optuna then has
        # more scores when it chooses new settings.
        tasks = _interleave(tasks_by_study)  # Each task runs one trial.
        if not tasks:
            break
        counts["done"] = sum(map(count_finished_trials, studies.values()))
        with show_progress(measure, lambda: _log_trials(search, studies, run, tracker)):
            for task, error in launcher.run(tasks):
                if isinstance(error, ChangedError):
                    raise error
                if not error:
                    counts["done"] += 1
                    continue
                counts["failed"] += 1
                log.error(
                    f"A search trial of the Optuna study '{task.name}' failed, and another will "
                    f"replace it: {error}"
                )
                if counts["failed"] > SPARE_FAILURES + counts["done"]:
                    raise RunError(
                        "The search was stopped because most of its trials (the settings that it "
                        f"tries) fail. The last error was: {error}\nFix the cause. To continue, "
                        f"run: {run.resume_command}"
                    )
        for study in studies.values():
            _fail_killed_trials(study)  # A worker that was killed cannot mark its own trial.
    # Only failed trials leave a folder behind.
    for folder in run.pretraining_and_search_dir.glob("trial-*"):
        shutil.rmtree(folder, ignore_errors=True)


def _interleave(lists: list[list[Task]]) -> list[Task]:
    """Take one task from each list in turn: [[a1, a2], [b1]] gives [a1, b1, a2]."""
    return [task for turn in zip_longest(*lists) for task in turn if task]


def _fail_killed_trials(study: optuna.Study, progress_folder: Path | None = None) -> None:
    """Mark as failed the search trials that were killed, unless they can resume.

    No worker is busy when this is called, so any search trial that is still marked RUNNING was
    killed. Its own settings may be the cause, for example by using too much memory.

    Args:
        study: The Optuna study whose search trials are checked.
        progress_folder: The run's folder of saved progress, when a stopped search is resumed. A
            search trial that has saved progress there stays RUNNING, so that it continues.
    """
    for trial in study.get_trials(states=[TrialState.RUNNING]):
        if progress_folder:
            folder = trial_folder(progress_folder, study.study_name, trial)
            saved = {file.name for file in folder.rglob("*")}
            if saved & {CHECKPOINT, DECODER, OLD_SCORES_FILE}:
                continue
        study.tell(trial.number, state=TrialState.FAIL)


def _queue_next_trials(search: Search, study: optuna.Study) -> list[int]:
    """Queue the next batch of trials in an Optuna study, and return the numbers of those to run.

    The main process creates the trials, so that no two workers get the same one.
    """
    if search.sweep.sampler == "grid":
        trials = study.get_trials(deepcopy=False, states=[*FINISHED_STATES, *_UNFINISHED_STATES])
        queued_before = [trial.system_attrs.get("fixed_params") for trial in trials]
        for point in grid_points(search.space)[: search.n_trials]:
            if point not in queued_before:
                study.enqueue_trial(point)
        return _unfinished_trial_numbers(study)

    n_missing = max(search.n_trials - count_finished_trials(study), 0)
    batch_size = min(n_missing, MAX_ROUND_SIZE)
    learns_from_scores = search.sweep.sampler in ("tpe", "gp")
    if learns_from_scores and not search.config.launcher.workers:
        # With no limit on workers, all trials might start at once, before there is any score to
        # learn from. So queue only a quarter of the study at a time.
        batch_size = min(batch_size, max(search.n_trials // 4, MIN_ROUND_SIZE))
    for _ in range(batch_size - len(_unfinished_trial_numbers(study))):
        study.enqueue_trial({})  # Its settings are drawn when it starts.
    return _unfinished_trial_numbers(study)[:batch_size]


def _unfinished_trial_numbers(study: optuna.Study) -> list[int]:
    """Return the numbers of an Optuna study's trials that are waiting or running."""
    return [trial.number for trial in study.get_trials(deepcopy=False, states=_UNFINISHED_STATES)]


def _queue_next_tasks(
    search: Search, fold_name: str, study: optuna.Study, uri: str, run: Run
) -> list[Task]:
    """Queue more sets of settings (Optuna trials) in `study`, and return a worker's task for each.

    `fold_name` is the fold that the study chooses settings for, or "all". `uri` says where Optuna
    stores the study.
    """
    numbers = _queue_next_trials(search, study)
    if not numbers:
        return []
    context = StudyContext(
        base_config=search.config,
        sweep=search.sweep.model_copy(update={"n_trials": search.n_trials}),
        space=search.space,
        test_trials_digest=digest_test_trials(search.plan),  # a hash of the tested EEG trials
        fold_names=[fold.name for fold in search.folds_by_study[fold_name]],
        n_validation_folds=len(search.validation_folds_for(fold_name)),
        storage_uri=uri,
        study_name=study.study_name,
        run=RunContext.from_run(run),
    )
    return [
        Task(name=fold_name, function="search.trial:run_trial", arguments=(context, number))
        for number in numbers
    ]


def _log_trials(search: Search, studies: Studies, run: Run, tracker: Tracker) -> None:
    """Copy every search trial that has ended to MLflow, with its settings and scores."""
    ended = []
    for key, study in studies.items():
        for trial in study.get_trials(deepcopy=False, states=[*FINISHED_STATES, TrialState.FAIL]):
            metric = f"val/{search.sweep.metric}"
            metrics = [
                (f"interim/{metric}", value, step)
                for step, value in trial.intermediate_values.items()
            ]
            if trial.state == TrialState.COMPLETE and trial.value is not None:
                # The final score goes first, because MLflow's Compare page plots the first metric.
                metrics.insert(0, (metric, trial.value, 0))
            prefix = f"{key} " if search.nested else ""
            name = f"{run.name} / {prefix}trial {trial.number}"
            tags = {"kind": "trial", "state": trial.state.name, "fold": key}
            status = _MLFLOW_STATUS[trial.state.name]
            seconds = trial_seconds(trial)
            ended.append(SearchTrial(name, trial.params, tags, metrics, status, seconds))
    tracker.sync_search_trials(ended)


def _write_winners(search: Search, studies: Studies, run: Run) -> None:
    """Save the best config as best.yaml. If each fold has its own search, save its best too."""
    winners = []
    for key, study in studies.items():
        if not study.get_trials(states=[TrialState.COMPLETE]):
            reasons = [t.user_attrs["reason"] for t in study.trials if "reason" in t.user_attrs]
            raise UserError(
                f"No search trial of the Optuna study '{key}' could be completed, so there are no "
                f"best settings. One of the search trials reported: {reasons[0]}"
            )
        best_settings = trial_settings(search.space, study.best_params)
        config = with_settings(search.config, best_settings | {"name": None})
        # `chosen_by` records the EEG trials that the search used, so that a later run can warn if
        # it tests on them.
        eeg_trials, folds = search.plan.trials, search.folds_by_study[key]
        chosen_by = make_chosen_by(run.name, search.config, eeg_trials, folds)
        config = config.model_copy(update={"chosen_by": chosen_by})
        winners.append((study.best_value, config))
        if search.nested:
            write_config(config, run.fold_dir(key) / "config.yaml")
    choose_best = max if search.sweep.metric == "accuracy" else min
    _, best_config = choose_best(winners, key=lambda winner: winner[0])
    write_config(best_config, run.run_dir / "best.yaml")
