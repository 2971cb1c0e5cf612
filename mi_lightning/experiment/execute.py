"""Takes runs to their end on one launcher, whether they are new or resumed, alone or a grid."""

import logging
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from mi_lightning.errors import RunError
from mi_lightning.experiment.dispatch import Dispatcher
from mi_lightning.experiment.job import Job
from mi_lightning.experiment.launchers.devices import expected_device
from mi_lightning.experiment.launchers.local import Worker
from mi_lightning.experiment.launching import Launchers
from mi_lightning.experiment.search.design import config_for_launcher, design_search
from mi_lightning.experiment.search.points import plan_winners
from mi_lightning.runs.folder import Run

log = logging.getLogger(__name__)


def execute_one(job: Job, first: Worker | None = None) -> Run:
    """As `execute`, but a failed fit is an error."""
    job.begin()
    execute([job], job.run.run_dir, job.run.resume_command, first)
    if job.error:
        raise job.error
    return job.run


def execute(
    jobs: Sequence[Job], folder: Path, resume_command: str, first: Worker | None = None
) -> None:
    """Do whatever these runs still lack. A job that fails gets an `error`; the others go on.

    Args:
        jobs: The runs.
        folder: The run's folder, or the grid's.
        resume_command: What to suggest after Ctrl-C.
        first: A worker that was started ahead.
    """
    for note in dict.fromkeys(note for job in jobs for note in job.plan.notes):
        log.warning(note)
    for job in jobs:
        log.info(_describe(job))
    try:
        with closing(Launchers(folder, first)) as launchers:
            for number, job in enumerate(jobs, 1):
                try:
                    if job.plan.config.sweep:
                        place = f"Search {number} of {len(jobs)}, {job.run.name}. "
                        _search(job, launchers, place if len(jobs) > 1 else "")
                    job.list_fits()
                except RunError as error:
                    launchers.close()  # some of its trials may still be running
                    job.fail(error)
            if going_on := [job for job in jobs if not job.error]:
                Dispatcher(going_on, launchers).run()
    except BaseException as error:
        is_interrupted = isinstance(error, KeyboardInterrupt)
        for job in jobs:
            if job.has_begun and not job.has_ended:
                job.end("KILLED" if is_interrupted else "FAILED")
        if is_interrupted:
            log.error(f"Interrupted. To go on: {resume_command}")
        raise


def _search(job: Job, launchers: Launchers, heading: str) -> None:
    """Finish the job's search, and give the job the plans of the winners."""
    from mi_lightning.experiment.search.run_studies import run_search  # Optuna is slow to import

    run, plan, search = job.run, job.plan, design_search(job.plan)
    log.info(heading + search.describe())
    launchers.n_tasks = max(search.n_tasks, len(run.fits))
    launcher = launchers.get(config_for_launcher(plan.config), plan.fit_bytes)
    notes = run_search(search, run, launcher, job.begin())
    job.plans = plan_winners(run, plan)
    for note in run.add_notes(notes + [note for won in job.plans.values() for note in won.notes]):
        if note not in plan.notes:
            log.warning(note)


def _describe(job: Job) -> str:
    plan, config = job.plan, config_for_launcher(job.plan.config)
    n_trials, n_channels, n_times = plan.trials.x.shape
    place = "Slurm" if config.launcher.name == "slurm" else expected_device(config)
    return (
        f"{job.run.name}: {n_trials} trials of {n_channels} channels x {n_times} samples; "
        f"{len(plan.folds)} fold(s) x {len(config.seeds)} seed(s) = {len(job.run.fits)} fit(s), "
        f"on {place}"
    )
