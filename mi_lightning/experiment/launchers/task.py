"""Defines a task (a function call, such as training a model) and a launcher, which runs tasks.

It also holds the simplest launcher, which uses no worker processes.
"""

import gc
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Protocol


@dataclass(frozen=True)
class Task:
    """A function call for a worker to run. It writes its results to disk and returns nothing.

    The function is given by name, so a process that only distributes tasks never imports Lightning.

    Attributes:
        name: Identifies the task to the code that submitted it.
        function: "module:function", where the module is relative to `mi_lightning.experiment`.
        arguments: The function's positional arguments. They must be picklable.
    """

    name: str
    function: str
    arguments: tuple[Any, ...]

    def __call__(self) -> None:
        """Import the function and call it."""
        module, function = self.function.split(":")
        try:
            getattr(import_module(f"mi_lightning.experiment.{module}"), function)(*self.arguments)
        except Exception as error:
            # The error is sent to the main process as a pickle, so replace it if that would fail.
            if not _survives_pickling(error):
                raise RuntimeError(f"{type(error).__name__}: {error}") from error
            raise
        # If the task trained a network, free its memory now. Lightning's Trainer has circular
        # references, so only the garbage collector can free it.
        gc.collect(generation=1)


Outcome = tuple[Task, BaseException | None]  # The error is None if the task succeeded.


class Launcher(Protocol):
    """The interface of an object that runs tasks, such as training a model, here or on workers."""

    def run(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        """Run the tasks.

        Yields:
            Each task when it ends, with its error or None. The order may differ from that of
            `tasks`.
        """

    def close(self) -> None:
        """Stop any tasks and worker processes of this launcher that are still running."""


def catch_error(call: Callable[[], object]) -> Exception | None:
    """Call a function, and return the exception that it raises, or None if it succeeds."""
    try:
        call()
    except Exception as error:
        return error
    return None


def _survives_pickling(error: Exception) -> bool:
    """Return whether `error` can be pickled and unpickled, as sending it to a process requires."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return False
    return True


class InlineLauncher:
    """Runs tasks, such as training a model, one after another in the current process."""

    def run(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        """Run the tasks in order, and yield each with its error or None."""
        return ((task, catch_error(task)) for task in tasks)

    def close(self) -> None:
        """Do nothing, because no task runs in the background."""
