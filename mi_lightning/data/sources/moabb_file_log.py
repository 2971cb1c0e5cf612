"""Records which data files a loader makes and reads, since its errors rarely name one.

MOABB has no callback for this, so the record comes from Python's audit events (PEP 578).
"""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any


class FileLog:
    """What happened to the files under `folders` during one call.

    Attributes:
        created: The files that did not exist before the call, under their latest names.
        last_created: The newest of those.
        last_read: The file that was last opened for reading.
    """

    def __init__(self, folders: Iterable[Path]) -> None:
        self.folders = {
            form for folder in folders for form in (folder.absolute(), folder.resolve())
        }
        self.created: set[Path] = set()
        self.last_created: Path | None = None
        self.last_read: Path | None = None

    def opened(self, name: Any, flags: int) -> None:
        path = self._inside(name)
        if path is None:
            return
        if not flags & (os.O_WRONLY | os.O_RDWR):
            self.last_read = path
        elif flags & os.O_CREAT and not os.path.lexists(path):
            self.created.add(path)
            self.last_created = path

    def renamed(self, old_name: Any, new_name: Any) -> None:
        """A download gets its name when it is complete. A user's file that moves stays theirs."""
        old, new = self._inside(old_name), self._inside(new_name)
        if old and new and old in self.created and not os.path.lexists(new):
            self.created.add(new)
        elif new:
            self.created.discard(new)
        if old:
            self.created.discard(old)

    def _inside(self, name: Any) -> Path | None:
        if isinstance(name, int):  # a file descriptor
            return None
        path = Path(os.fsdecode(name)).absolute()
        return path if self.folders.intersection(path.parents) else None


_active: list[FileLog] = []


@contextmanager
def recording(folders: Iterable[Path]) -> Iterator[FileLog]:
    """Gives a log that is filled until the block ends."""
    _install_hook()
    log = FileLog(folders)
    _active.append(log)
    try:
        yield log
    finally:
        _active.remove(log)


@cache
def _install_hook() -> None:
    """Only once, as Python cannot remove a hook. It does nothing outside `recording`."""
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    for log in _active:
        if event == "open":
            log.opened(arguments[0], arguments[2])
        elif event == "os.rename":
            log.renamed(arguments[0], arguments[1])
