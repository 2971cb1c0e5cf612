"""The processes that share one fit. With no process group, there is only rank 0."""

import atexit
import os
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


def _grouped() -> bool:
    return dist.is_available() and dist.is_initialized()


def rank() -> int:
    return dist.get_rank() if _grouped() else 0


def world_size() -> int:
    return dist.get_world_size() if _grouped() else 1


def from_first(value: T) -> T:
    """Rank 0's value, on every rank."""
    box = [value]
    if _grouped():
        dist.broadcast_object_list(box)
    return box[0]


def on_first(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` on rank 0 alone, and give every rank its result."""
    return cast(T, from_first(function(*arguments) if rank() == 0 else None))


def summed(tensor: Tensor) -> Tensor:
    if _grouped():
        dist.all_reduce(tensor)
    return tensor


def wait_for_all() -> None:
    summed(torch.zeros(1))  # unlike a barrier, this needs no GPU to be chosen


def join(meeting: str = "env://") -> None:
    """Form the process group that RANK and WORLD_SIZE describe."""
    if _grouped():
        return
    backend = "gloo"
    if torch.cuda.is_available() and dist.is_nccl_available():
        backend = "cpu:gloo,cuda:nccl"
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    # The others wait while rank 0 downloads and cuts the data.
    size, own = int(os.environ["WORLD_SIZE"]), int(os.environ["RANK"])
    dist.init_process_group(backend, meeting, timedelta(hours=12), size, own)
    atexit.register(_leave)


def _leave() -> None:
    # Gloo's threads need the GIL to free the last message, and abort the process if they ask for
    # it once Python is ending. They outlive the group, and cannot be joined.
    time.sleep(0.25)
    if _grouped():
        dist.destroy_process_group()
