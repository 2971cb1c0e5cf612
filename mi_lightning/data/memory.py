"""Refuses data that cannot fit, before the system kills the process for it."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

from mi_lightning.errors import UserError

WORKING_COPIES = 4  # of a recording, while it is scaled and filtered
LESS_DATA = "Take less with data.subjects, data.channels, data.resample or a longer data.stride."
SHORTER = "Split it into shorter recordings."
FEWER_CHANNELS = f"{SHORTER} Or take fewer channels with data.channels."
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    limits = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text("utf-8")))
    per_node, per_cpu, cpus = (
        int(os.environ.get(f"SLURM_{name}") or 0)
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if megabytes := per_node or per_cpu * cpus:  # in a job, the node's memory is not all ours
        limits.append(megabytes * 2**20)
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
            limits.append(limit - process.memory_info().vms)
    return min(limits)


def require(n_bytes: float, what: str, cure: str = SHORTER) -> None:
    if n_bytes > (free := available()):
        raise UserError(
            f"{what} would take about {size(n_bytes)} of memory, and {size(free)} is free. {cure}"
        )


def size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.3g} MB"
