"""Where tasks run: in this process, in local workers, under torchrun, or on Slurm."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from loky import cpu_count

from mi_lightning.config.schema import Config
from mi_lightning.data import memory
from mi_lightning.data.load import is_cached
from mi_lightning.errors import listing
from mi_lightning.experiment.launchers import torchrun
from mi_lightning.experiment.launchers.devices import (
    fits_for_each_gpu,
    gpus_for,
    kind_of_device,
    require_working_gpu,
)
from mi_lightning.experiment.launchers.local import InlineFirst, Worker, Workers
from mi_lightning.experiment.launchers.task import Inline, Launcher, Task

log = logging.getLogger(__name__)
WORKER_BYTES = 2**30  # libraries and activations, apart from its fold's trials
_SMALL_FOLD_BYTES = 2**26


def check_launcher(config: Config) -> None:
    if torchrun.is_active():
        torchrun.check(config)
    elif config.launcher.name == "local":
        require_working_gpu(gpus_for(config, config.launcher))
    else:
        from mi_lightning.experiment.launchers.slurm import check

        check(config.launcher)


@contextmanager
def first_worker(config: Config) -> Iterator[Worker | None]:
    """One that imports Lightning while this process reads the data, if workers are likely.

    If the trials are cached, the store may have all the fits too, and no worker would be needed.
    """
    local = config.launcher
    is_plain = config.has_network and config.trainer.devices == 1 and not torchrun.is_active()
    if not is_plain or local.name != "local" or (local.workers or cpu_count() // local.threads) < 2:
        yield None
        return
    if config.reuse and is_cached(config.data, config.preprocess.continuous):
        yield None
        return
    worker = Worker(1, local.threads, gpus_for(config, local)[:1])
    try:
        worker.submit(Task("imports", "run_fold:import_lightning", ()))
        yield worker
    finally:
        worker.stop()


def make_launcher(
    config: Config, run_dir: Path, n_tasks: int, task_bytes: int, first: Worker | None = None
) -> Launcher:
    if torchrun.is_active():
        return torchrun.Torchrun()
    if config.launcher.name == "slurm":
        from mi_lightning.experiment.launchers.slurm import SlurmArray

        return SlurmArray(config.launcher, run_dir / "slurm")
    local, ranks = config.launcher, config.trainer.devices if config.has_network else 1
    gpus = gpus_for(config, local)
    by_memory = memory.available() // (WORKER_BYTES + task_bytes)
    places = cpu_count() // local.threads
    has_full_gpu = False
    if gpus:
        room = fits_for_each_gpu(gpus, task_bytes)
        usable = [gpu for gpu in gpus if room[gpu]]
        if has_full_gpu := ranks <= len(usable) < len(gpus):
            full = listing(gpu for gpu in gpus if not room[gpu])
            log.warning(f"GPU {full} has too little free memory, and gets no fit.")
            gpus = usable
        # Each gets a fit, however few the cores. The GPUs with more room get further turns.
        turns = max(places // len(gpus), 1) if ranks == 1 else 1
        slots = [gpu for turn in range(turns) for gpu in gpus if turn < max(room[gpu], 1)]
        gpus, places = (gpus if local.workers else slots), len(slots)
    elif config.has_network and kind_of_device(config.trainer.accelerator) == "mps":
        places = 1
    fitting = min(places, by_memory) // ranks
    workers = max(min(local.workers or fitting, n_tasks), 1)
    if workers == 1 and ranks == 1 and local.gpus is None and not has_full_gpu:
        if first:
            first.stop()
        return Inline()
    pool = Workers(workers, ranks, local.threads, gpus, first)
    may_be_quick = not (config.has_network or config.sweep) and task_bytes < _SMALL_FOLD_BYTES
    return InlineFirst(pool) if may_be_quick and not local.workers else pool
