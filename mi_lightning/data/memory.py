"""Refuse data that will not fit in memory, before the system kills the process because of it."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

from mi_lightning.errors import UserError

FLOAT32_BYTES = 4
FLOAT64_BYTES = 8
WORKING_COPIES = 4  # This many copies of a recording exist while it is scaled and filtered.

# These sentences tell the user how to need less memory. `require` ends its message with one.
LESS_DATA = (
    "Load less data: list fewer subjects in data.subjects or fewer channels in data.channels, or "
    "set a lower data.resample or a longer data.stride."
)
SHORTER_RECORDINGS = "Split the file into shorter recordings."
FEWER_CHANNELS = (
    "Split the file into shorter recordings, or choose fewer channels with data.channels."
)

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """Return about how many more bytes of memory this process can use.

    That is the machine's free memory, unless a container, a Slurm job or `ulimit -v` allows less.
    """
    limits = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text("utf-8")))
    slurm_limit = _slurm_limit()
    if slurm_limit:
        limits.append(slurm_limit)
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        address_space_limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_space_limit > 0:
            limits.append(address_space_limit - process.memory_info().vms)
    return min(limits)


def _slurm_limit() -> int:
    """Return the bytes of memory that Slurm gave this job on this node, or 0 outside a job."""
    megabytes_per_node = int(os.environ.get("SLURM_MEM_PER_NODE") or 0)
    megabytes_per_cpu = int(os.environ.get("SLURM_MEM_PER_CPU") or 0)
    n_cpus = int(os.environ.get("SLURM_CPUS_ON_NODE") or 0)
    megabytes = megabytes_per_node or megabytes_per_cpu * n_cpus
    return megabytes * 2**20


def require(n_bytes: float, what: str, advice: str = SHORTER_RECORDINGS) -> None:
    """Check that enough memory is available for the next piece of work.

    Args:
        n_bytes: How much more memory the work needs.
        what: The work, in words that start the error message, such as "Filtering run1.edf".
        advice: A sentence that tells the user how to need less.

    Raises:
        UserError: If less than `n_bytes` is available.
    """
    free = available()
    if n_bytes > free:
        raise UserError(
            f"{what} would take about {format_size(n_bytes)} of memory, but only "
            f"{format_size(free)} is free. {advice}"
        )


def format_size(n_bytes: float) -> str:
    """Return a size as text for a message, such as "2.5 GB" or "130 MB"."""
    if n_bytes >= 1e9:
        return f"{n_bytes / 1e9:,.1f} GB"
    return f"{n_bytes / 1e6:.3g} MB"
