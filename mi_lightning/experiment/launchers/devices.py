"""Which device a fit gets, and how many fits can share it."""

import os
import re
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

from mi_lightning.config.execution import Local
from mi_lightning.config.schema import Config
from mi_lightning.errors import UserError, listing

FITS_FOR_A_GPU = 4  # one small network leaves a GPU idle most of the time
_CONTEXT_BYTES = 2 * 2**30  # of a GPU's memory for each process, apart from its fold's trials
_ONE_OPERATION = "import torch; x = torch.ones(8, 8, device='cuda'); (x @ x + 1).sum().item()"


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


def fits_for_each_gpu(gpus: Sequence[str], task_bytes: int) -> dict[str, int]:
    """How many fits each GPU has room for, by what the driver says of that very GPU.

    A GPU that is full gets none, unless they all are.
    """
    fields = "--query-gpu=index,uuid,compute_mode,memory.free"
    room = dict.fromkeys(gpus, FITS_FOR_A_GPU)
    with suppress(OSError, ValueError, subprocess.SubprocessError):
        query = ["nvidia-smi", fields, "--format=csv,noheader,nounits"]
        for line in subprocess.check_output(query, encoding="utf-8", timeout=20).splitlines():
            index, uuid, mode, megabytes = (cell.strip() for cell in line.split(","))
            fitting = int(megabytes) * 2**20 // (_CONTEXT_BYTES + task_bytes)
            for gpu in gpus:
                if gpu == index or (gpu.startswith("GPU-") and uuid.startswith(gpu)):
                    room[gpu] = min(FITS_FOR_A_GPU if mode == "Default" else 1, fitting)
    return room if any(room.values()) else dict.fromkeys(gpus, 1)


def require_working_gpu(gpus: Sequence[str]) -> None:
    """torch counts a GPU that its build cannot use, so one real operation is tried first."""
    faults = []
    for gpu in dict.fromkeys(gpus):
        if (fault := _fault_of(gpu)) is None:
            return
        faults.append(fault)
    if not faults:
        return
    cure = (
        "If the driver or the card is too old for this build of torch, install its build for "
        "CUDA 12.6 (cu126) as pytorch.org describes"
    )
    if is_device_error(faults[0]) and "memory" in faults[0]:
        cure = "Wait until a GPU has free memory"
    raise UserError(
        f"torch finds a GPU, but cannot compute on it: {faults[0]} {cure}, or use "
        "trainer.accelerator=cpu."
    )


@cache
def _fault_of(gpu: str) -> str | None:
    """In a process of its own, so that this one holds no memory on the GPU."""
    environment = os.environ | gpu_environment([gpu])
    command = [sys.executable, "-c", _ONE_OPERATION]
    done = subprocess.run(command, env=environment, capture_output=True, encoding="utf-8")
    if not done.returncode:
        return None
    errors = [line for line in done.stderr.splitlines() if re.match(r"[\w.]*Error: ", line)]
    return (errors[-1] if errors else "The attempt crashed").rstrip(". ") + "."


def gpu_environment(gpus: Sequence[str]) -> dict[str, str]:
    """The variables that give a new process these GPUs and no others."""
    values = {"CUDA_VISIBLE_DEVICES": ",".join(gpus) or "-1"}
    if not os.environ.keys() & {"CUDA_VISIBLE_DEVICES", "CUDA_DEVICE_ORDER"}:
        values["CUDA_DEVICE_ORDER"] = "PCI_BUS_ID"  # as nvidia-smi; CUDA puts the fastest first
    return values


def is_device_error(error: object) -> bool:
    """Whether an error may be the GPU's and not the fit's, so that another GPU might do."""
    return bool(re.search(r"CUDA (out of memory|error)|CU(BLAS|DNN)_STATUS_", str(error)))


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
