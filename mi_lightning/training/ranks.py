"""The processes that share one fit. With no process group, there is only rank 0."""

import atexit
import os
import sys
import time
from collections.abc import Callable
from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeVar, cast

if TYPE_CHECKING:
    from torch import Tensor

T = TypeVar("T")


def _dist() -> Any:
    import torch.distributed

    return torch.distributed


def _grouped() -> bool:
    """A classical fit never imports torch, and without torch there is no group."""
    return "torch" in sys.modules and _dist().is_available() and _dist().is_initialized()


def rank() -> int:
    return _dist().get_rank() if _grouped() else 0


def world_size() -> int:
    return _dist().get_world_size() if _grouped() else 1


def from_first(value: T) -> T:
    """Rank 0's value, on every rank."""
    box = [value]
    if _grouped():
        _dist().broadcast_object_list(box)
    return box[0]


def on_first(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` on rank 0 alone, and give every rank its result."""
    return cast(T, from_first(function(*arguments) if rank() == 0 else None))


def summed(tensor: "Tensor") -> "Tensor":
    if _grouped():
        _dist().all_reduce(tensor)
    return tensor


def wait_for_all() -> None:
    if _grouped():
        import torch

        summed(torch.zeros(1))  # unlike a barrier, this needs no GPU to be chosen


def join(meeting: str = "env://") -> None:
    """Form the process group that RANK and WORLD_SIZE describe."""
    import torch
    import torch.distributed as dist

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
        _dist().destroy_process_group()
