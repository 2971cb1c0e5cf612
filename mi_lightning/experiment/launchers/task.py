"""Defines a task (a function call, such as training a model) and a launcher, which runs tasks.

It also holds the simplest launcher, which uses no worker processes.
"""

import gc
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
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
            # An error reaches the main process as a pickle, but some errors cannot be unpickled.
            if catch_error(partial(_pickle_and_unpickle, error)):
                raise RuntimeError(f"{type(error).__name__}: {error}") from error
            raise
        gc.collect(1)  # A finished Trainer is a reference cycle, which only the collector frees.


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


def _pickle_and_unpickle(error: Exception) -> object:
    """Test whether `error` can be sent to another process. If it cannot, this raises an error."""
    return pickle.loads(pickle.dumps(error))


class InlineLauncher:
    """Runs tasks, such as training a model, one after another in the current process."""

    def run(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        """Run the tasks in order, and yield each with its error or None."""
        return ((task, catch_error(task)) for task in tasks)

    def close(self) -> None:
        """Do nothing, because no task runs in the background."""
