"""The processes that share one fit. With no process group, there is only rank 0."""

import atexit
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeVar, cast

from mi_lightning.errors import UserError

if TYPE_CHECKING:
    from torch import Tensor

T = TypeVar("T")
TIMEOUT_VARIABLE, _USUAL_MINUTES = "MI_LIGHTNING_RANK_MINUTES", 15
# The others wait in this group while rank 0 downloads, cuts the data, or waits for the store.
_patient: dict[str, Any] = {}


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
        _dist().broadcast_object_list(box, group=_patient.get("group"))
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
    size, own = int(os.environ["WORLD_SIZE"]), int(os.environ["RANK"])
    dist.init_process_group(backend, meeting, _timeout(), size, own)
    _patient["group"] = dist.new_group(timeout=timedelta(hours=12), backend="gloo")
    atexit.register(_leave)


def _timeout() -> timedelta:
    """How long a rank waits for the others in a training step."""
    text = os.environ.get(TIMEOUT_VARIABLE) or str(_USUAL_MINUTES)
    with suppress(ValueError, OverflowError):
        if (minutes := float(text)) > 0:
            return timedelta(minutes=minutes)
    raise UserError(f"{TIMEOUT_VARIABLE} must be a number of minutes above 0, not '{text}'.")


def _leave() -> None:
    # Gloo's threads need the GIL to free the last message, and abort the process if they ask for
    # it once Python is ending. They outlive the group, and cannot be joined.
    time.sleep(0.25)
    if _grouped():
        _dist().destroy_process_group()
