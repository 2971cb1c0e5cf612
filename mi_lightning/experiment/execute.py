"""Carries out training runs: first any hyperparameter searches, then each fold with each seed.

New runs, resumed runs and the runs of a grid all pass through `execute`.
"""

import logging
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from mi_lightning.errors import RunError
from mi_lightning.experiment.dispatch import Dispatcher
from mi_lightning.experiment.job import Job
from mi_lightning.experiment.launchers.devices import expected_device
from mi_lightning.experiment.launchers.local import Worker
from mi_lightning.experiment.launching import LauncherManager
from mi_lightning.experiment.search.design import config_for_launcher, design_search
from mi_lightning.experiment.search.points import plan_winners
from mi_lightning.runs.folder import Run

log = logging.getLogger(__name__)


def execute_one(job: Job, early_worker: Worker | None = None) -> Run:
    """Complete a single training run.

    Args:
        job: The run to complete.
        early_worker: A worker process that was started while the data was loading.

    Returns:
        The finished run.

    Raises:
        RunError: If the training of a model, or the hyperparameter search, failed.
    """
    job.start_tracking()
    execute([job], job.run.run_dir, job.run.resume_command, early_worker)
    if job.error:
        raise job.error
    return job.run


def execute(
    jobs: Sequence[Job], folder: Path, resume_command: str, early_worker: Worker | None = None
) -> None:
    """Do the remaining work of these training runs, which share their worker processes.

    If one run fails, its job's `error` is set and the other runs continue.

    Args:
        jobs: One `Job` for each run. It tracks which models the run still has to train.
        folder: The run's folder. With several runs, it is the folder that contains them all.
        resume_command: The command to suggest after Ctrl-C.
        early_worker: A worker process that was started while the data was loading.
    """
    for note in dict.fromkeys(note for job in jobs for note in job.plan.notes):
        log.warning(note)
    for job in jobs:
        log.info(_describe_job(job))
    try:
        with closing(LauncherManager(folder, early_worker)) as launchers:
            for number, job in enumerate(jobs, 1):
                try:
                    if job.plan.config.sweep:
                        heading = f"Search {number} of {len(jobs)}, {job.run.name}. "
                        _complete_search(job, launchers, heading if len(jobs) > 1 else "")
                    job.find_unfinished_trainings()
                except RunError as error:
                    launchers.close()  # The failed search may still be training models.
                    job.fail(error)
            remaining = [job for job in jobs if not job.error]
            if remaining:
                Dispatcher(remaining, launchers).run()
    except BaseException as error:
        is_interrupted = isinstance(error, KeyboardInterrupt)
        for job in jobs:
            if job.has_begun and not job.has_ended:
                job.end("KILLED" if is_interrupted else "FAILED")
        if is_interrupted:
            log.error(f"Interrupted. To continue, run: {resume_command}")
        raise


def _complete_search(job: Job, launchers: LauncherManager, heading: str) -> None:
    """Finish a run's hyperparameter search, and give each fold the best settings found.

    `job` tracks the run's progress. Each fold's best config is stored in `job.plan_by_fold`, as a
    "plan": a config together with its loaded and split EEG data.
    """
    from mi_lightning.experiment.search.run_studies import run_search  # Optuna imports slowly.

    run, base_plan = job.run, job.plan
    search = design_search(base_plan)
    log.info(heading + search.describe())

    # The launcher's worker processes run the search, and later train the final models too.
    n_final_models = len(run.fits)
    launchers.n_tasks = max(search.n_tasks, n_final_models)
    launcher = launchers.get_launcher(
        config_for_launcher(base_plan.config), task_bytes=base_plan.bytes_per_training
    )
    notes = run_search(search, run, launcher, job.start_tracking())

    job.plan_by_fold = plan_winners(run, base_plan)
    notes += [note for best_plan in job.plan_by_fold.values() for note in best_plan.notes]
    new_notes = run.add_notes(notes)
    for note in new_notes:
        if note not in base_plan.notes:  # `execute` has already printed those.
            log.warning(note)


def _describe_job(job: Job) -> str:
    """Return one line with the size of the job's data, its number of fits and its device.

    A fit is one training of a model, on one fold and with one seed.
    """
    plan, config = job.plan, config_for_launcher(job.plan.config)
    n_trials, n_channels, n_times = plan.trials.x.shape
    device = "Slurm" if config.launcher.name == "slurm" else expected_device(config)
    return (
        f"{job.run.name}: {n_trials} trials of {n_channels} channels x {n_times} samples; "
        f"{len(plan.folds)} fold(s) x {len(config.seeds)} seed(s) = {len(job.run.fits)} fit(s), "
        f"on {device}"
    )
