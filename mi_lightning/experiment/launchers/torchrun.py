"""Runs training tasks on the processes that torchrun, PyTorch's distributed launcher, started.

Each of these processes is called a rank.

torchrun starts the same command on every rank. Rank 0 runs the command and sends each task to the
other ranks, which run only those tasks.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from mi_lightning.config.schema import Config
from mi_lightning.errors import UserError
from mi_lightning.experiment.launchers.srun_guard import refuse_copies
from mi_lightning.experiment.launchers.task import Outcome, Task

T = TypeVar("T")


def is_active() -> bool:
    """Return whether torchrun started this process, together with at least one other."""
    return "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ["WORLD_SIZE"]) > 1


def n_nodes() -> int:
    """Return how many machines train each model together. This is 1 without torchrun."""
    if not is_active():
        return 1
    return int(os.environ["WORLD_SIZE"]) // int(os.environ["LOCAL_WORLD_SIZE"])


def check(config: Config) -> None:
    """Raise a UserError if the config does not match the processes that torchrun started."""
    ranks_per_node = int(os.environ["LOCAL_WORLD_SIZE"])
    if config.trainer.devices != ranks_per_node:
        raise UserError(
            f"torchrun started {ranks_per_node} processes on each node, but trainer.devices is "
            f"{config.trainer.devices}. Set trainer=ddp trainer.devices={ranks_per_node}."
        )
    launcher = config.launcher
    if launcher.name != "local" or (launcher.workers or 1) > 1 or launcher.gpus is not None:
        raise UserError(
            "torchrun decides which processes run and which GPUs they use. Remove launcher=slurm, "
            "launcher.workers and launcher.gpus from your settings."
        )


def run_in_main_process(command: Callable[[], T]) -> T:
    """Run a command in torchrun's first process (rank 0), which sends tasks to the other ranks.

    The other ranks run only these tasks. Without torchrun, this simply calls the command.

    Args:
        command: The function that starts or resumes a run.

    Returns:
        The command's result, on every rank.

    Raises:
        UserError: If srun or mpirun has started several independent copies of the program.
    """
    refuse_copies()
    if not is_active():
        return command()
    from mi_lightning.training import ranks

    ranks.join_process_group()
    if ranks.rank() == 0:
        return ranks.broadcast_from_rank_zero(command())
    # Rank 0 sends each task, and at the end it sends the command's result.
    message: object = ranks.broadcast_from_rank_zero(None)
    while isinstance(message, Task):
        message()
        message = ranks.broadcast_from_rank_zero(None)
    return message  # type: ignore[return-value]


class TorchrunLauncher:
    """Runs training tasks one at a time. All of torchrun's processes work on each task."""

    def run(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        """Run each task in all of torchrun's processes (its ranks) together.

        Yields:
            (task, None) after each task. None stands for "no error": a failed task raises instead.
        """
        from mi_lightning.training import ranks

        for task in tasks:
            # An error ends the run: the ranks would no longer be at the same place in the code, so
            # they could not start another task together.
            run_task = ranks.broadcast_from_rank_zero(task)
            run_task()
            yield task, None

    def close(self) -> None:
        """Do nothing, because torchrun owns the processes."""
