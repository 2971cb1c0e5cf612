"""Under torchrun every rank runs the command. Rank 0 leads, and the others run what it sends."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from mi_lightning.config.schema import Config
from mi_lightning.errors import UserError
from mi_lightning.experiment.launchers.srun_guard import refuse_copies
from mi_lightning.experiment.launchers.task import Outcome, Task

T = TypeVar("T")


def is_active() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ["WORLD_SIZE"]) > 1


def n_nodes() -> int:
    """How many machines share each fit. `trainer.devices` counts the ranks of only one."""
    return (
        int(os.environ["WORLD_SIZE"]) // int(os.environ["LOCAL_WORLD_SIZE"]) if is_active() else 1
    )


def check(config: Config) -> None:
    local = int(os.environ["LOCAL_WORLD_SIZE"])
    if config.trainer.devices != local:
        raise UserError(
            f"torchrun started {local} ranks a node: set trainer=ddp trainer.devices={local}."
        )
    launcher = config.launcher
    if launcher.name != "local" or (launcher.workers or 1) > 1 or launcher.gpus is not None:
        raise UserError("torchrun places the processes, so leave out the launcher's settings.")


def run_once_for_all_ranks(command: Callable[[], T]) -> T:
    """Run `command` once, however many ranks call this; each gets its result."""
    refuse_copies()
    if not is_active():
        return command()
    from mi_lightning.training import ranks

    ranks.join()
    if ranks.rank() == 0:
        return ranks.from_first(command())
    while isinstance(message := ranks.from_first(None), Task):
        message()
    return message  # type: ignore[return-value]


class Torchrun:
    def run(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        from mi_lightning.training import ranks

        for task in tasks:
            # An error ends the run: ranks that are out of step cannot start another task.
            ranks.from_first(task)()
            yield task, None

    def close(self) -> None:
        pass
