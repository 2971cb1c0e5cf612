"""What a launcher runs, and what every launcher offers."""

import gc
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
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
        try:
            getattr(import_module(f"mi_lightning.experiment.{module}"), function)(*self.arguments)
        except Exception as error:
            # Errors travel home as pickles, and not every library's can be rebuilt from one.
            if attempt(partial(_copy, error)):
                raise RuntimeError(f"{type(error).__name__}: {error}") from error
            raise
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


def _copy(error: Exception) -> object:
    return pickle.loads(pickle.dumps(error))


class Inline:
    """One task after another, in this process."""

    def run(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        return ((task, attempt(task)) for task in tasks)

    def close(self) -> None:
        pass
