"""Which device a fit gets, and how many fits can share it."""

import os
import subprocess
from contextlib import suppress

from mi_lightning.config.execution import Local
from mi_lightning.config.schema import Config
from mi_lightning.errors import UserError, listing

FITS_FOR_A_GPU = 4  # one small network leaves a GPU idle most of the time
_CONTEXT_BYTES = 2 * 2**30  # of a GPU's memory for each process, apart from its fold's trials


def kind_of_device(accelerator: str) -> str:
    """As Lightning chooses: cpu, cuda or mps."""
    if accelerator not in ("auto", "gpu"):
        return accelerator
    import torch

    return (
        "mps"
        if torch.backends.mps.is_available()
        else "cuda"
        if torch.cuda.device_count()
        else "cpu"
    )


def expected_device(config: Config) -> str:
    """The kind of device that a fit will get, as the process that hands it out can tell."""
    launcher, accelerator = config.launcher, config.trainer.accelerator
    if not config.has_network or accelerator == "cpu":
        return "cpu"
    if launcher.name == "slurm":
        has_gpu = launcher.gpus or "gpu" in str(launcher.sbatch.get("gres", ""))
        return "cuda" if has_gpu or accelerator != "auto" else "cpu"
    return "cpu" if launcher.gpus in (0, []) else kind_of_device(accelerator)


def device_name(config: Config) -> str:
    """In the process that fits."""
    kind = kind_of_device(config.trainer.accelerator) if config.has_network else "cpu"
    if kind == "cuda":
        import torch

        kind = f"cuda ({torch.cuda.get_device_name()})"
    return kind + f" x {config.trainer.devices}" * (
        config.has_network and config.trainer.devices > 1
    )


def fits_for_a_gpu(task_bytes: int) -> int:
    """Fewer if the driver says that a GPU is short of memory, or takes one process only."""
    query = ["nvidia-smi", "--query-gpu=compute_mode,memory.free", "--format=csv,noheader,nounits"]
    most = FITS_FOR_A_GPU
    with suppress(OSError, ValueError, subprocess.SubprocessError):
        for line in subprocess.check_output(query, encoding="utf-8", timeout=20).splitlines():
            mode, megabytes = line.split(",")
            most = most if mode == "Default" else 1
            most = min(most, int(megabytes) * 2**20 // (_CONTEXT_BYTES + task_bytes))
    return max(most, 1)


def gpus_for(config: Config, launcher: Local) -> list[str]:
    """The GPUs to use, as CUDA_VISIBLE_DEVICES names them."""
    accelerator, wanted = config.trainer.accelerator, launcher.gpus
    if not config.has_network:
        return []
    import torch

    count = torch.cuda.device_count()
    has_mps = torch.backends.mps.is_available()
    present = {"cuda": count, "mps": has_mps, "gpu": count or has_mps}.get(accelerator, True)
    if not present:
        raise UserError(
            f"trainer.accelerator={accelerator}, but torch finds none. Use auto or cpu."
        )
    if kind_of_device(accelerator) == "mps" and config.trainer.devices > 1:
        raise UserError(
            "A Mac's GPU is one device, and DDP cannot use it. Leave out trainer=ddp, or add "
            "trainer.accelerator=cpu."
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
