"""Decides which device (CPU or GPU) trains a model, and how many trainings can share a GPU."""

import os
import re
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

from mi_lightning.config.execution import Local
from mi_lightning.config.schema import Config
from mi_lightning.errors import UserError, format_list

MAX_FITS_PER_GPU = 4  # A single small network leaves a GPU idle most of the time.
_CONTEXT_BYTES = 2 * 2**30  # The GPU memory that each process needs, not counting its trials.
_GPU_TEST_SCRIPT = "import torch; x = torch.ones(8, 8, device='cuda'); (x @ x + 1).sum().item()"


def kind_of_device(accelerator: str) -> str:
    """Return the device that Lightning would choose for `trainer.accelerator`: cpu, cuda or mps."""
    if accelerator not in ("auto", "gpu"):
        return accelerator
    import torch

    if torch.backends.mps.is_available():
        return "mps"
    return "cuda" if torch.cuda.device_count() else "cpu"


def expected_device(config: Config) -> str:
    """Predict the kind of device that a training will get: cpu, cuda or mps.

    This runs in the main process, which may be on a cluster's login node and see no GPU.
    """
    launcher, accelerator = config.launcher, config.trainer.accelerator
    if not config.has_network or accelerator == "cpu":
        return "cpu"
    if launcher.name == "slurm":
        has_gpu = launcher.gpus or "gpu" in str(launcher.sbatch.get("gres", ""))
        return "cuda" if has_gpu or accelerator != "auto" else "cpu"
    return "cpu" if launcher.gpus in (0, []) else kind_of_device(accelerator)


def device_name(config: Config) -> str:
    """Describe the device on which this process trains, such as "cuda (NVIDIA H100) x 2"."""
    if not config.has_network:
        return "cpu"
    name = kind_of_device(config.trainer.accelerator)
    if name == "cuda":
        import torch

        name = f"cuda ({torch.cuda.get_device_name()})"
    if config.trainer.devices > 1:
        name += f" x {config.trainer.devices}"
    return name


def gpu_capacities(gpus: Sequence[str], task_bytes: int) -> dict[str, int]:
    """Return how many trainings each GPU can run at once, from the free memory in nvidia-smi.

    Args:
        gpus: The GPUs, by their index or UUID.
        task_bytes: The size of the trials that each training holds in memory.

    Returns:
        The number of trainings for each GPU. A full GPU gets 0, but if all are full, each gets 1.
        A GPU that nvidia-smi does not report gets `MAX_FITS_PER_GPU`.
    """
    fields = "--query-gpu=index,uuid,compute_mode,memory.free"
    capacities = dict.fromkeys(gpus, MAX_FITS_PER_GPU)
    with suppress(OSError, ValueError, subprocess.SubprocessError):
        query = ["nvidia-smi", fields, "--format=csv,noheader,nounits"]
        for line in subprocess.check_output(query, encoding="utf-8", timeout=20).splitlines():
            index, uuid, mode, megabytes = (cell.strip() for cell in line.split(","))
            max_by_memory = int(megabytes) * 2**20 // (_CONTEXT_BYTES + task_bytes)
            max_by_mode = MAX_FITS_PER_GPU if mode == "Default" else 1  # Others allow no sharing.
            for gpu in gpus:
                if gpu == index or (gpu.startswith("GPU-") and uuid.startswith(gpu)):
                    capacities[gpu] = min(max_by_mode, max_by_memory)
    return capacities if any(capacities.values()) else dict.fromkeys(gpus, 1)


def require_working_gpu(gpus: Sequence[str]) -> None:
    """Check that torch can compute on at least one of these GPUs, if there are any.

    torch also counts GPUs that its build cannot use, so this tries a real operation.

    Raises:
        UserError: If the operation fails on every GPU.
    """
    errors = []
    for gpu in dict.fromkeys(gpus):
        error = _test_gpu(gpu)
        if error is None:
            return
        errors.append(error)
    if not errors:
        return
    if is_device_error(errors[0]) and "memory" in errors[0]:
        suggestion = "Wait until a GPU has free memory."
    else:
        suggestion = (
            "If the driver or the GPU is too old for this build of torch, install the build for "
            "CUDA 12.6 (cu126) as pytorch.org describes."
        )
    raise UserError(
        f"torch finds a GPU, but cannot compute on it: {errors[0]} {suggestion} To train on the "
        "CPU instead, set trainer.accelerator=cpu."
    )


@cache
def _test_gpu(gpu: str) -> str | None:
    """Try one operation on a GPU, and return the error message, or None if it works.

    The test runs in a new process, so that this process holds no memory on the GPU.
    """
    environment = os.environ | gpu_environment([gpu])
    command = [sys.executable, "-c", _GPU_TEST_SCRIPT]
    result = subprocess.run(command, env=environment, capture_output=True, encoding="utf-8")
    if not result.returncode:
        return None
    errors = [line for line in result.stderr.splitlines() if re.match(r"[\w.]*Error: ", line)]
    return (errors[-1] if errors else "The attempt crashed").rstrip(". ") + "."


def gpu_environment(gpus: Sequence[str]) -> dict[str, str]:
    """Return the environment variables that let a new process see these GPUs and no others."""
    values = {"CUDA_VISIBLE_DEVICES": ",".join(gpus) or "-1"}
    if not os.environ.keys() & {"CUDA_VISIBLE_DEVICES", "CUDA_DEVICE_ORDER"}:
        # Number the GPUs as nvidia-smi does. By default, CUDA puts the fastest first.
        values["CUDA_DEVICE_ORDER"] = "PCI_BUS_ID"
    return values


def is_device_error(error: object) -> bool:
    """Return whether the GPU may have caused `error`, so that the task might work on another."""
    return bool(re.search(r"CUDA (out of memory|error)|CU(BLAS|DNN)_STATUS_", str(error)))


def select_gpus(config: Config, launcher: Local) -> list[str]:
    """Return the CUDA GPUs that may be used for training on this machine.

    Args:
        config: The run's config.
        launcher: The config's `launcher` section, with settings such as `launcher.gpus`.

    Returns:
        The GPUs as CUDA_VISIBLE_DEVICES names them. The list is empty if no CUDA GPU is used.

    Raises:
        UserError: If the settings conflict, or ask for GPUs that this machine does not have.
    """
    accelerator, requested = config.trainer.accelerator, launcher.gpus
    if not config.has_network:
        return []
    import torch

    n_gpus = torch.cuda.device_count()
    has_mps = torch.backends.mps.is_available()
    is_available = {"cuda": n_gpus > 0, "mps": has_mps, "gpu": n_gpus > 0 or has_mps}
    if not is_available.get(accelerator, True):
        raise UserError(
            f"trainer.accelerator={accelerator}, but torch finds no such device. Set "
            "trainer.accelerator to auto or cpu."
        )
    if kind_of_device(accelerator) == "mps" and config.trainer.devices > 1:
        raise UserError(
            "A Mac has only one GPU, and DDP cannot use it. DDP is torch's way to train one "
            "network in several processes. Remove trainer=ddp, or add trainer.accelerator=cpu."
        )
    if accelerator in ("cpu", "mps"):
        if requested:
            raise UserError(
                f"launcher.gpus has no effect with trainer.accelerator={accelerator}, because "
                "launcher.gpus selects CUDA GPUs. Remove launcher.gpus, or set "
                "trainer.accelerator=auto."
            )
        return []
    if has_mps and requested is not None:
        raise UserError(
            "launcher.gpus selects CUDA GPUs, which a Mac does not have. Remove launcher.gpus, "
            "and set trainer.accelerator to mps or cpu."
        )
    indices = _gpu_indices(config, requested, n_gpus)
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [visible.split(",")[index].strip() if visible else str(index) for index in indices]


def _gpu_indices(config: Config, requested: int | list[int] | None, n_gpus: int) -> Sequence[int]:
    """Turn `launcher.gpus` into indices of the visible GPUs, and check that they suit the run."""
    accelerator, n_devices = config.trainer.accelerator, config.trainer.devices
    indices: Sequence[int]
    if isinstance(requested, list):
        indices = requested
    else:
        indices = range(n_gpus if requested is None else requested)
    if any(index >= n_gpus for index in indices):
        raise UserError(
            f"launcher.gpus={requested}, but the GPUs here are: {format_list(range(n_gpus))}. "
            "Select only GPUs that exist, or remove launcher.gpus."
        )
    if n_gpus and not indices and accelerator != "auto":
        raise UserError(
            f"trainer.accelerator={accelerator} needs a GPU, but launcher.gpus={requested} selects "
            "none. Remove launcher.gpus, or set trainer.accelerator=cpu."
        )
    if n_devices > 1 and len(set(indices)) < len(indices):
        raise UserError(
            f"launcher.gpus={requested} repeats a GPU, but each process of a distributed (DDP) fit "
            "needs its own GPU. List each GPU once."
        )
    if 0 < len(indices) < n_devices:
        raise UserError(
            f"trainer.devices={n_devices} needs {n_devices} GPUs, but this run can use only "
            f"{len(indices)}. Set trainer.devices={len(indices)}, or give the run more GPUs."
        )
    return indices
