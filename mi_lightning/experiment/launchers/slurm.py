"""Runs tasks on a cluster as a Slurm job array, using the `submitit` library."""

import logging
import os
import re
import shutil
import subprocess
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from uuid import uuid4

from mi_lightning.atomic import write_atomically
from mi_lightning.config.execution import Slurm
from mi_lightning.errors import UserError, import_extra
from mi_lightning.experiment.launchers.task import Outcome, Task, catch_error
from mi_lightning.startup import tune_process

log = logging.getLogger(__name__)
POLL_SECONDS = 1  # How often the folder is checked for results.
QUEUE_SECONDS = 10  # How often squeue is called. The whole cluster shares the scheduler.
# The launcher needs these options to find, number and requeue its jobs.
_RESERVED_OPTIONS = ("job_name", "array", "signal")
# If one of these were above 1, Slurm would run the same fit several times.
_MUST_BE_ONE = ("nodes", "ntasks", "ntasks_per_node")
# These variables describe the current job. Those that say how to reach the cluster are excluded.
_JOB_VARIABLE = re.compile(r"SLURM_(?!CONF|CLUSTERS|JWT)|SLURMD_|SRUN_|CUDA_VISIBLE_DEVICES")


def check(config: Slurm) -> None:
    """Check that jobs with these settings can be submitted from this machine.

    Raises:
        UserError: If `launcher.sbatch` has a forbidden option, or submitit or Slurm is missing.
    """
    for key, value in _sbatch_options(config).items():
        option = key.replace("_", "-")
        if key in _RESERVED_OPTIONS:
            message = (
                f"launcher.sbatch cannot set {option}, because mi-lightning sets this option to "
                f"manage its jobs. Remove {option} from launcher.sbatch."
            )
            if key == "array":
                message += " To limit how many jobs run at once, set launcher.workers."
            raise UserError(message)
        if key in _MUST_BE_ONE and value != "1":
            raise UserError(
                f"launcher.sbatch cannot set {option} to {value}, because each job runs as one "
                f"Slurm task. Remove {option} from launcher.sbatch. To choose how many jobs run at "
                "once, set launcher.workers."
            )
    import_extra("submitit", "cluster")
    for command in ("sbatch", "srun", "squeue", "scancel"):
        if not shutil.which(command):
            raise UserError(
                f"launcher=slurm needs {command}, which was not found. Run mi-lightning on a login "
                "node of your cluster, or use launcher=local."
            )


def _sbatch_options(config: Slurm) -> dict[str, str]:
    """Return `launcher.sbatch` with `_` in place of `-` in its keys.

    submitit spells its own options with underscores, so only such keys can override them.
    """
    return {key.replace("-", "_"): value for key, value in config.sbatch.items()}


@contextmanager
def _without_job_variables() -> Iterator[None]:
    """Hide the environment variables of the current Slurm job, if this process runs in one.

    A new job would otherwise inherit the memory, CPU binding and array index of the job that
    submits it. submitit's `clean_env` is not used, because it also hides SLURM_CONF and the user's
    SBATCH_ defaults.
    """
    names = []
    if "SLURM_JOB_ID" in os.environ:
        names = [name for name in os.environ if _JOB_VARIABLE.match(name)]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)


class ArrayElement:
    """The tasks that one job of a Slurm job array carries out on a cluster.

    Args:
        tasks: The tasks that the job runs, one after another.
    """

    def __init__(self, tasks: Sequence[Task]) -> None:
        self.tasks = tasks

    def __call__(self) -> list[Exception | None]:
        """Run the tasks, and return the error of each, or None where it succeeded."""
        tune_process()
        errors = [catch_error(task) for task in self.tasks]
        for error in filter(None, errors):  # Pickling keeps notes, but drops the traceback.
            error.add_note("In the job:\n" + "".join(traceback.format_exception(error)))
        return errors

    def checkpoint(self) -> Any:
        """Tell submitit to requeue this job after a pre-emption or a time-out.

        The job's trainings then resume from their checkpoints.
        """
        return import_extra("submitit", "cluster").helpers.DelayedSubmission(self)


def cancel_leftovers(config: Slurm, folder: Path) -> None:
    """Cancel any jobs that a killed command left in Slurm's queue.

    Args:
        config: The launcher's settings.
        folder: The folder in which that command kept its Slurm logs.
    """
    if (folder / "job-name").exists():
        SlurmArray(config, folder).close()


class SlurmArray:
    """A launcher that submits each batch of tasks as one Slurm job array.

    Args:
        config: The launcher's settings.
        folder: Where the jobs' scripts, logs and results are written.
    """

    def __init__(self, config: Slurm, folder: Path) -> None:
        self.config, self.folder = config, folder
        if "%" in str(folder.absolute()):
            raise UserError(
                f"The path {folder} contains %, which Slurm reads as a pattern for file names. "
                "Choose a run_dir whose full path has no %."
            )
        # Jobs are found by name, since their numbers may have been reused when a run is resumed.
        name_file = folder / "job-name"
        if not name_file.exists():
            write_atomically(name_file, f"mi-lightning-{uuid4().hex[:8]}")
        self.name = name_file.read_text("utf-8")
        self.job_filter = [f"--name={self.name}"]
        clusters = config.sbatch.get("clusters")
        if clusters:
            self.job_filter.append(f"--clusters={clusters}")

    def run(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        """Submit the tasks, and yield each with its error or None when its job ends.

        If there are more tasks than `launcher.max_array_size`, each job runs several.
        """
        if not tasks:
            return
        size = min(len(tasks), self.config.max_array_size)
        elements = [ArrayElement(tasks[start::size]) for start in range(size)]
        jobs = dict(zip(self._submit(elements), elements, strict=True))
        n_empty_checks, next_check = 0, 0.0
        while jobs:
            time.sleep(POLL_SECONDS)
            if time.monotonic() > next_check:
                n_empty_checks = n_empty_checks + 1 if self._is_queue_empty() else 0
                next_check = time.monotonic() + QUEUE_SECONDS
            # Waiting for a second check gives a shared file system time to show the last results.
            all_ended = n_empty_checks >= 2
            ended = [job for job in jobs if all_ended or job.paths.result_pickle.exists()]
            for job in ended:
                tasks = jobs.pop(job).tasks
                yield from zip(tasks, _task_errors(job, len(tasks)), strict=True)

    def close(self) -> None:
        """Cancel this launcher's jobs, whether they are waiting or running."""
        # A plain `scancel` first sends SIGTERM. submitit ignores that signal, so that it can put an
        # interrupted job back in the queue. The second call therefore sends SIGKILL.
        for signal in ([], ["--full", "--signal=KILL"]):
            subprocess.run(["scancel", *self.job_filter, *signal], capture_output=True, check=False)

    def _submit(self, elements: list[ArrayElement]) -> list[Any]:
        """Submit one job array, and return submitit's job for each element."""
        submitit, config = import_extra("submitit", "cluster"), self.config
        executor = submitit.SlurmExecutor(self.folder, max_num_timeout=100)
        executor.update_parameters(
            job_name=self.name,
            time=config.timeout_min,
            signal_delay_s=min(90, config.timeout_min * 10),
            partition=config.partition,
            account=config.account,
            cpus_per_task=config.threads,
            gpus_per_node=config.gpus or None,
            mem=f"{round(config.mem_gb * 1024)}M" if config.mem_gb else None,
            array_parallelism=config.workers or len(elements),
            additional_parameters={"requeue": True, **_sbatch_options(config)},
            # In Slurm 22.05, srun does not inherit the number of CPUs per task from its job.
            setup=["export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK"],
        )
        try:
            with _without_job_variables():
                jobs = executor.submit_array(elements)
        except submitit.core.utils.FailedJobError as error:
            raise UserError(
                f"Slurm refused the job: {str(error).strip()}\nTo continue, use --resume "
                f"{self.folder.parent} with different launcher settings, such as another "
                "launcher.partition."
            ) from None
        log.info(
            f"Submitted Slurm job {jobs[0].job_id.split('_')[0]}; its logs are in {self.folder}"
        )
        return jobs

    def _is_queue_empty(self) -> bool:
        """Return whether Slurm's queue has none of this launcher's jobs.

        This calls `squeue`, which works on every cluster. submitit's own check calls `sacct`, which
        works only if the cluster has job accounting.
        """
        # Hidden partitions, and the user's own SQUEUE_ filters, would make live jobs look dead.
        command = ["squeue", "--all", "--noheader", "--format=%j", *self.job_filter]
        environment = {
            key: value for key, value in os.environ.items() if not key.startswith("SQUEUE_")
        }
        answer = subprocess.run(command, capture_output=True, check=False, env=environment)
        return answer.returncode == 0 and self.name.encode() not in answer.stdout


def _task_errors(job: Any, count: int) -> list[Exception | None]:
    """Return the error or None for each of the `count` tasks of a job that has ended."""
    if job.paths.result_pickle.exists():
        utils = import_extra("submitit.core.utils", "cluster")
        outcome, result = utils.pickle_load(job.paths.result_pickle)
        if outcome == "success":
            return result
    message = f"Slurm job {job.job_id} died with no result. For the cause, see {job.paths.stderr}"
    return [ChildProcessError(message)] * count
