"""This module lets the processes (ranks) that train one network under DDP communicate.

Everything here also works without a process group. The only process is then rank 0.
"""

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
TIMEOUT_VARIABLE = "MI_LIGHTNING_RANK_MINUTES"
_DEFAULT_TIMEOUT_MINUTES = 15
# This holds a second process group with a long timeout. The other ranks wait in it while rank 0
# downloads data, cuts trials, or waits for the store of fits.
_extra_groups: dict[str, Any] = {}


def _distributed() -> Any:
    """Import `torch.distributed` on first use, and return it."""
    import torch.distributed

    return torch.distributed


def _has_process_group() -> bool:
    """Return whether torch has connected this process to others, for distributed training.

    This never imports torch if it is not imported yet.
    """
    if "torch" not in sys.modules:
        return False
    return _distributed().is_available() and _distributed().is_initialized()


def rank() -> int:
    """Return this process's rank: its number, from 0, among the processes that train together."""
    return _distributed().get_rank() if _has_process_group() else 0


def world_size() -> int:
    """Return the number of processes that train one network together."""
    return _distributed().get_world_size() if _has_process_group() else 1


def broadcast_from_rank_zero(value: T) -> T:
    """Return rank 0's `value` in every process. All the processes must call this function."""
    box = [value]
    if _has_process_group():
        # Rank 0 may be busy for hours, such as with a download. So wait with a long timeout.
        _distributed().broadcast_object_list(box, group=_extra_groups.get("long_wait"))
    return box[0]


def call_on_rank_zero(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` only in the first process (rank 0), and return its result in all of them."""
    return cast(T, broadcast_from_rank_zero(function(*arguments) if rank() == 0 else None))


def sum_over_ranks(tensor: "Tensor") -> "Tensor":
    """Sum `tensor` in place over all the processes of a distributed training, and return it."""
    if _has_process_group():
        _distributed().all_reduce(tensor)
    return tensor


def wait_for_all() -> None:
    """Wait until all the processes of a distributed training have called this function."""
    if _has_process_group():
        import torch

        sum_over_ranks(torch.zeros(1))  # Unlike a barrier, this works before a GPU has been chosen.


def join_process_group(init_method: str = "env://") -> None:
    """Connect this process to the others that train the same network, if it is not connected yet.

    The environment variable RANK gives this process's number, and WORLD_SIZE the number of
    processes.

    Args:
        init_method: The URL at which the processes find each other, as for torch's
            `init_process_group`.
    """
    import torch
    import torch.distributed as dist

    if _has_process_group():
        return
    backend = "gloo"
    if torch.cuda.is_available() and dist.is_nccl_available():
        backend = "cpu:gloo,cuda:nccl"
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    n_ranks, own_rank = int(os.environ["WORLD_SIZE"]), int(os.environ["RANK"])
    dist.init_process_group(backend, init_method, _timeout(), n_ranks, own_rank)
    # The first process may need hours to download data. The others wait for it in this group.
    _extra_groups["long_wait"] = dist.new_group(timeout=timedelta(hours=12), backend="gloo")
    atexit.register(_destroy_process_group)


def _timeout() -> timedelta:
    """Return how long one process waits for the others in a step of distributed training."""
    text = os.environ.get(TIMEOUT_VARIABLE) or str(_DEFAULT_TIMEOUT_MINUTES)
    with suppress(ValueError, OverflowError):
        minutes = float(text)
        if minutes > 0:
            return timedelta(minutes=minutes)
    raise UserError(
        f"The environment variable {TIMEOUT_VARIABLE} must be a number of minutes above 0, not "
        f"'{text}'. Correct it, or unset it to use {_DEFAULT_TIMEOUT_MINUTES} minutes."
    )


def _destroy_process_group() -> None:
    """Disconnect from the other processes that train the same network, after a short wait."""
    # This runs when Python exits. torch sends messages between processes with the Gloo library. Its
    # threads need Python's global lock (GIL) to free the last message, and they abort the process
    # if Python is already shutting down. There is no call that waits for them, so we sleep.
    time.sleep(0.25)
    if _has_process_group():
        _distributed().destroy_process_group()
