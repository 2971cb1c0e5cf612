"""Where tasks run: in this process, in local workers, under torchrun, or on Slurm."""

import os
from pathlib import Path

from mi_lightning.config.execution import Local
from mi_lightning.config.schema import Config
from mi_lightning.data import memory
from mi_lightning.errors import UserError, listing
from mi_lightning.experiment.launchers import torchrun
from mi_lightning.experiment.launchers.task import Inline, Launcher

WORKER_BYTES = 2**30  # libraries and activations, apart from its fold's trials


def check_launcher(config: Config) -> None:
    if torchrun.is_active():
        torchrun.check(config)
    elif config.launcher.name == "local":
        _gpus(config, config.launcher)
    else:
        from mi_lightning.experiment.launchers.slurm import check

        check(config.launcher)


def make_launcher(config: Config, run_dir: Path, n_tasks: int, task_bytes: int) -> Launcher:
    if torchrun.is_active():
        return torchrun.Torchrun()
    if config.launcher.name == "slurm":
        from mi_lightning.experiment.launchers.slurm import SlurmArray

        return SlurmArray(config.launcher, run_dir / "slurm")
    from loky import cpu_count

    from mi_lightning.experiment.launchers.local import Workers

    local, ranks = config.launcher, config.trainer.devices
    gpus = _gpus(config, local)
    by_memory = memory.available() // (WORKER_BYTES + task_bytes)
    fitting = min(len(gpus) or cpu_count() // local.threads, by_memory) // ranks
    workers = max(min(local.workers or fitting, n_tasks), 1)
    if workers == 1 and ranks == 1 and local.gpus is None:
        return Inline()
    return Workers(workers, ranks, local.threads, gpus)


def _gpus(config: Config, launcher: Local) -> list[str]:
    """The GPUs to use, as CUDA_VISIBLE_DEVICES names them."""
    import torch

    accelerator, wanted = config.trainer.accelerator, launcher.gpus
    count = torch.cuda.device_count()
    has_mps = torch.backends.mps.is_available()
    present = {"cuda": count, "mps": has_mps, "gpu": count or has_mps}.get(accelerator, True)
    if not present:
        raise UserError(
            f"trainer.accelerator={accelerator}, but torch finds none. Use auto or cpu."
        )
    if accelerator in ("cpu", "mps"):
        if wanted:
            raise UserError(f"launcher.gpus has no effect with trainer.accelerator={accelerator}.")
        return []
    if has_mps and wanted is not None:
        raise UserError(
            "launcher.gpus chooses among CUDA GPUs. On a Mac, use trainer.accelerator=mps or cpu."
        )
    indices = wanted if isinstance(wanted, list) else range(count if wanted is None else wanted)
    if any(index >= count for index in indices):
        raise UserError(f"launcher.gpus={wanted}, but the GPUs here are: {listing(range(count))}.")
    if count and not indices and accelerator != "auto":
        raise UserError(f"trainer.accelerator={accelerator}, but launcher.gpus={wanted} is none.")
    if config.trainer.devices > 1 and len(set(indices)) < len(indices):
        raise UserError(f"launcher.gpus={wanted} repeats a GPU, which two ranks cannot share.")
    if 0 < len(indices) < config.trainer.devices:
        raise UserError(
            f"trainer.devices={config.trainer.devices}, but there are {len(indices)} GPUs."
        )
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [visible.split(",")[index].strip() if visible else str(index) for index in indices]
