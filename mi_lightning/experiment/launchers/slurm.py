"""Tasks as a Slurm job array, through submitit."""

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
from mi_lightning.experiment.launchers.task import Outcome, Task, attempt
from mi_lightning.startup import tune_process

log = logging.getLogger(__name__)
POLL_SECONDS = 1
QUEUE_SECONDS = 10  # between questions to the scheduler, which a whole cluster shares
_ALWAYS_OURS = ("job_name", "array", "signal")  # how jobs are found, numbered and requeued
_ALWAYS_ONE = ("nodes", "ntasks", "ntasks_per_node")  # each task would run the same fit
# What a job is told about itself, unlike the variables that say how to reach the cluster.
_OF_A_JOB = re.compile(r"SLURM_(?!CONF|CLUSTERS|JWT)|SLURMD_|SRUN_|CUDA_VISIBLE_DEVICES")


def check(config: Slurm) -> None:
    for key, value in _options(config).items():
        if key in _ALWAYS_OURS or (key in _ALWAYS_ONE and value != "1"):
            raise UserError(
                f"launcher.sbatch cannot set {key.replace('_', '-')}: the launcher names and "
                "signals its jobs, and each is one task. launcher.workers sets how many run."
            )
    import_extra("submitit", "cluster")
    for command in ("sbatch", "srun", "squeue", "scancel"):
        if not shutil.which(command):
            raise UserError(
                f"launcher=slurm needs {command}. Run this on a login node, or use launcher=local."
            )


def _options(config: Slurm) -> dict[str, str]:
    """Spelt as submitit spells its own, so that they replace those."""
    return {key.replace("-", "_"): value for key, value in config.sbatch.items()}


@contextmanager
def _outside_any_job() -> Iterator[None]:
    """A job would inherit the memory, CPU binding and array index of the one that submits it.
    submitit's `clean_env` also hides SLURM_CONF and the user's SBATCH_ defaults."""
    names = filter(_OF_A_JOB.match, list(os.environ)) if "SLURM_JOB_ID" in os.environ else ()
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)


class Element:
    """The tasks of one element of the array."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self.tasks = tasks

    def __call__(self) -> list[Exception | None]:
        tune_process()
        errors = [attempt(task) for task in self.tasks]
        for error in filter(None, errors):  # a pickle keeps notes, but no traceback
            error.add_note("In the job:\n" + "".join(traceback.format_exception(error)))
        return errors

    def checkpoint(self) -> Any:
        """submitit requeues what this returns, on pre-emption or time-out. Fits then resume."""
        return import_extra("submitit", "cluster").helpers.DelayedSubmission(self)


def cancel_leftovers(config: Slurm, folder: Path) -> None:
    """Cancel the jobs that a killed command left in the queue, if it kept its logs in `folder`."""
    if (folder / "job-name").exists():
        SlurmArray(config, folder).close()


class SlurmArray:
    def __init__(self, config: Slurm, folder: Path) -> None:
        self.config, self.folder = config, folder
        if "%" in str(folder.absolute()):
            raise UserError(f"Slurm reads the % in {folder} as a pattern. Use a folder with none.")
        # Jobs are found by name, since their numbers may have been reused when a run is resumed.
        record = folder / "job-name"
        if not record.exists():
            write_atomically(record, f"mi-lightning-{uuid4().hex[:8]}")
        self.name = record.read_text("utf-8")
        self.selection = [f"--name={self.name}"]
        if clusters := config.sbatch.get("clusters"):
            self.selection.append(f"--clusters={clusters}")

    def run(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        if not tasks:
            return
        size = min(len(tasks), self.config.max_array_size)
        elements = [Element(tasks[start::size]) for start in range(size)]
        jobs = dict(zip(self._submit(elements), elements, strict=True))
        absences, next_look = 0, 0.0
        while jobs:
            time.sleep(POLL_SECONDS)
            if time.monotonic() > next_look:
                # Twice, to give a shared file system time to show the last results.
                absences = absences + 1 if self._is_queue_empty() else 0
                next_look = time.monotonic() + QUEUE_SECONDS
            for job in [j for j in jobs if j.paths.result_pickle.exists() or absences >= 2]:
                tasks = jobs.pop(job).tasks
                yield from zip(tasks, _errors(job, len(tasks)), strict=True)

    def close(self) -> None:
        # A plain scancel starts with SIGTERM, which submitit ignores for the sake of requeueing.
        for signal in ([], ["--full", "--signal=KILL"]):
            subprocess.run(["scancel", *self.selection, *signal], capture_output=True, check=False)

    def _submit(self, elements: list[Element]) -> list[Any]:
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
            mem=config.mem_gb and f"{round(config.mem_gb * 1024)}M",
            array_parallelism=config.workers or len(elements),
            additional_parameters={"requeue": True, **_options(config)},
            # In Slurm 22.05, srun does not take this from the job that it runs in.
            setup=["export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK"],
        )
        try:
            with _outside_any_job():
                jobs = executor.submit_array(elements)
        except submitit.core.utils.FailedJobError as error:
            raise UserError(
                f"Slurm refused the job: {str(error).strip()}\nTo go on, give --resume "
                f"{self.folder.parent} with other launcher keys, such as launcher.partition."
            ) from None
        log.info(
            f"Submitted Slurm job {jobs[0].job_id.split('_')[0]}; its logs are in {self.folder}"
        )
        return jobs

    def _is_queue_empty(self) -> bool:
        """squeue works on every cluster; sacct, which submitit asks, needs accounting."""
        # Hidden partitions, and the user's own SQUEUE_ filters, would make live jobs look dead.
        command = ["squeue", "--all", "--noheader", "--format=%j", *self.selection]
        plain = {key: value for key, value in os.environ.items() if not key.startswith("SQUEUE_")}
        answer = subprocess.run(command, capture_output=True, check=False, env=plain)
        return answer.returncode == 0 and self.name.encode() not in answer.stdout


def _errors(job: Any, count: int) -> list[Exception | None]:
    if job.paths.result_pickle.exists():
        outcome, result = import_extra("submitit.core.utils", "cluster").pickle_load(
            job.paths.result_pickle
        )
        if outcome == "success":
            return result
    return [ChildProcessError(f"Slurm job {job.job_id} died; see {job.paths.stderr}")] * count
