"""What a launcher runs, and what every launcher offers."""

import gc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Protocol


@dataclass(frozen=True)
class Task:
    """A call that leaves its results on disk. The function goes by name, so that a process that
    only hands out work never imports Lightning."""

    name: str
    function: str  # "module:function", under mi_lightning.experiment
    arguments: tuple[Any, ...]

    def __call__(self) -> None:
        module, function = self.function.split(":")
        getattr(import_module(f"mi_lightning.experiment.{module}"), function)(*self.arguments)
        gc.collect(1)  # a finished Trainer is a reference cycle


Outcome = tuple[Task, BaseException | None]


class Launcher(Protocol):
    def run(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        """Each task as it ends, with its error if it failed."""

    def close(self) -> None:
        """Stop whatever is still running."""


def attempt(call: Callable[[], object]) -> Exception | None:
    try:
        call()
    except Exception as error:
        return error
    return None


class Inline:
    """One task after another, in this process."""

    def run(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        return ((task, attempt(task)) for task in tasks)

    def close(self) -> None:
        pass
