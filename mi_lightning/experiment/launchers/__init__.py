"""Chooses where tasks run: in this process, in local workers, under torchrun, or on Slurm."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from loky import cpu_count

from mi_lightning.config.execution import Local
from mi_lightning.config.schema import Config
from mi_lightning.data import memory
from mi_lightning.data.load import is_cached
from mi_lightning.errors import format_list
from mi_lightning.experiment.launchers import torchrun
from mi_lightning.experiment.launchers.devices import (
    gpu_capacities,
    kind_of_device,
    require_working_gpu,
    select_gpus,
)
from mi_lightning.experiment.launchers.local import InlineFirstLauncher, Worker, WorkerPool
from mi_lightning.experiment.launchers.task import InlineLauncher, Launcher, Task

log = logging.getLogger(__name__)
WORKER_BYTES = 2**30  # A worker's memory for libraries and activations, not counting its trials.
_SMALL_FOLD_BYTES = 2**26  # Classical fits on less data may finish before workers have started.


def check_launcher(config: Config) -> None:
    """Check that the config's launcher, which starts the training tasks, can work here.

    Raises:
        UserError: If the settings conflict, or a GPU or a Slurm command cannot be used.
    """
    if torchrun.is_active():
        torchrun.check(config)
    elif config.launcher.name == "local":
        require_working_gpu(select_gpus(config, config.launcher))
    else:
        from mi_lightning.experiment.launchers.slurm import check

        check(config.launcher)


@contextmanager
def start_worker_early(config: Config) -> Iterator[Worker | None]:
    """Start one worker process, which imports Lightning while this process reads the data.

    Args:
        config: The run's config.

    Yields:
        The worker, or None if the run is unlikely to use local workers.
    """
    local = config.launcher
    trains_on_one_device = config.has_network and config.trainer.devices == 1
    if not trains_on_one_device or torchrun.is_active() or local.name != "local":
        yield None
        return
    n_workers = local.workers or cpu_count() // local.threads
    # If the trials are cached, the trained models may be cached too, and then no worker is needed.
    if n_workers < 2 or (
        config.reuse and is_cached(config.data, config.preprocess.steps_before_cutting)
    ):
        yield None
        return
    worker = Worker(1, local.threads, select_gpus(config, local)[:1])
    try:
        worker.submit(Task("imports", "run_fold:import_lightning", ()))
        yield worker
    finally:
        worker.stop()


def make_launcher(
    config: Config, run_dir: Path, n_tasks: int, task_bytes: int, early_worker: Worker | None = None
) -> Launcher:
    """Create the config's launcher, which starts training tasks on this machine or on Slurm.

    Args:
        config: The config of the tasks.
        run_dir: The folder of the run, or of the grid (the set of runs of `train -m`). Slurm's logs
            are written inside it.
        n_tasks: The most tasks that could run at once. No more workers than this are started.
        task_bytes: The size of the trials that each task holds in memory.
        early_worker: A worker process that was started while the data was being read. It is either
            used or stopped.

    Returns:
        The launcher. The caller must close it.
    """
    if torchrun.is_active():
        return torchrun.TorchrunLauncher()
    if config.launcher.name == "slurm":
        from mi_lightning.experiment.launchers.slurm import SlurmArray

        return SlurmArray(config.launcher, run_dir / "slurm")
    return _make_local_launcher(config, config.launcher, n_tasks, task_bytes, early_worker)


def _make_local_launcher(
    config: Config, local: Local, n_tasks: int, task_bytes: int, early_worker: Worker | None
) -> Launcher:
    """Create a launcher that runs training tasks on this machine, in parallel if that helps.

    Unless the user sets `local.workers`, there are as many workers as the cores, memory and GPUs
    allow. If only one process is needed, the tasks usually run in the current process instead.

    Args:
        config: The config of the tasks.
        local: Its `launcher` section.
        n_tasks: The most tasks that could run at once.
        task_bytes: The size of the trials that each task holds in memory.
        early_worker: A worker process that was started in advance. It is either used or stopped.
    """
    # A worker has several processes only in distributed (DDP) training.
    processes_per_worker = config.trainer.devices if config.has_network else 1
    gpus = select_gpus(config, local)
    # The number of processes is limited by the memory, and by the devices (cores or GPUs).
    limit_by_memory = memory.available() // (WORKER_BYTES + task_bytes)
    limit_by_cores = cpu_count() // local.threads
    limit_by_devices = limit_by_cores
    gpus_to_assign = gpus  # The processes take their GPUs from this list in turn.
    skips_a_gpu = False
    if gpus:
        capacities = gpu_capacities(gpus, task_bytes)  # how many processes each has memory for
        usable_gpus = _skip_full_gpus(gpus, capacities, processes_per_worker)
        skips_a_gpu = len(usable_gpus) < len(gpus)
        max_per_gpu = 1
        if processes_per_worker == 1:  # Then several workers may share a GPU.
            max_per_gpu = max(limit_by_cores // len(usable_gpus), 1)
        gpu_of_each_process = _gpu_slots(usable_gpus, capacities, max_per_gpu)
        limit_by_devices = len(gpu_of_each_process)
        # If the user chose the number of workers, they are spread evenly over the GPUs.
        gpus_to_assign = usable_gpus if local.workers else gpu_of_each_process
    elif config.has_network and kind_of_device(config.trainer.accelerator) == "mps":
        limit_by_devices = 1  # the one GPU of a Mac

    process_limit = min(limit_by_devices, limit_by_memory)
    n_workers = local.workers or process_limit // processes_per_worker
    n_workers = max(min(n_workers, n_tasks), 1)
    # Only a new process can be limited to certain GPUs.
    limits_gpus = local.gpus is not None or skips_a_gpu
    if n_workers == 1 and processes_per_worker == 1 and not limits_gpus:
        if early_worker:
            early_worker.stop()
        return InlineLauncher()  # This runs the tasks in the current process.
    pool = WorkerPool(n_workers, processes_per_worker, local.threads, gpus_to_assign, early_worker)
    may_be_quick = not (config.has_network or config.sweep) and task_bytes < _SMALL_FOLD_BYTES
    if may_be_quick and not local.workers:
        return InlineFirstLauncher(pool)  # This starts the workers only if the tasks prove slow.
    return pool


def _skip_full_gpus(gpus: list[str], capacities: dict[str, int], n_needed: int) -> list[str]:
    """Return the GPUs that have enough free memory to train a model.

    `capacities` says how many training processes each GPU has memory for. Training one model needs
    `n_needed` GPUs. If fewer than that have enough memory, all `gpus` are returned.
    """
    usable = [gpu for gpu in gpus if capacities[gpu]]
    if len(usable) == len(gpus) or len(usable) < n_needed:
        return gpus
    full = format_list(gpu for gpu in gpus if not capacities[gpu])
    log.warning(
        f"GPU {full} has too little free memory, so training uses only the other GPUs. You do not "
        "need to do anything."
    )
    return usable


def _gpu_slots(gpus: list[str], capacities: dict[str, int], max_per_gpu: int) -> list[str]:
    """List each GPU once for every process that can run on it, alternating between the GPUs.

    For example, capacities of 3 for GPU "0" and 1 for GPU "1" give `["0", "1", "0", "0"]`. Each GPU
    is listed at least once, and at most `max_per_gpu` times.
    """
    slots = []
    for turn in range(max_per_gpu):
        slots += [gpu for gpu in gpus if turn < max(capacities[gpu], 1)]
    return slots
