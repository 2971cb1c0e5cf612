"""Record which data files a MOABB loader creates and reads, to show which file caused an error.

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
    """A record of the files that one call of a MOABB loader created or read in the watched folders.

    Args:
        folders: The folders to watch. Files anywhere else are ignored.

    Attributes:
        created: The files that did not exist before the call, under their latest names.
        last_created: The file that was created last.
        last_read: The file that was last opened for reading.
    """

    def __init__(self, folders: Iterable[Path]) -> None:
        self.folders: set[Path] = set()
        # MOABB may open a file through a symbolic link or by its real path, so both are watched.
        for folder in folders:
            self.folders |= {folder.absolute(), folder.resolve()}
        self.created: set[Path] = set()
        self.last_created: Path | None = None
        self.last_read: Path | None = None

    def record_open(self, name: Any, flags: int) -> None:
        """Record that the file `name` is about to be opened, with these `os.open` flags."""
        path = self._watched_path(name)
        if path is None:
            return
        is_read_only = not flags & (os.O_WRONLY | os.O_RDWR)
        if is_read_only:
            self.last_read = path
        elif flags & os.O_CREAT and not os.path.lexists(path):
            self.created.add(path)
            self.last_created = path

    def record_rename(self, old_name: Any, new_name: Any) -> None:
        """Record that a file is about to be renamed.

        `self.created` contains the files that are new since the log began. A download is renamed
        when it is complete, and stays in that set under its new name. A file that the user already
        had is never added, even if MOABB moves it.
        """
        old, new = self._watched_path(old_name), self._watched_path(new_name)
        if new is not None:
            replaces_a_file = os.path.lexists(new)
            if old in self.created and not replaces_a_file:
                self.created.add(new)
            else:  # The content or the name was there before, so the file does not count as new.
                self.created.discard(new)
        if old is not None:
            self.created.discard(old)

    def _watched_path(self, name: Any) -> Path | None:
        """Return `name` as an absolute path if it is inside a watched folder, or else None."""
        if isinstance(name, int):  # A file descriptor has no path.
            return None
        path = Path(os.fsdecode(name)).absolute()
        return path if self.folders.intersection(path.parents) else None


_active_logs: list[FileLog] = []


@contextmanager
def log_file_access(folders: Iterable[Path]) -> Iterator[FileLog]:
    """Yield a `FileLog` that records the use of files under `folders` until the block ends."""
    _install_audit_hook()
    log = FileLog(folders)
    _active_logs.append(log)
    try:
        yield log
    finally:
        _active_logs.remove(log)


@cache
def _install_audit_hook() -> None:
    """Make Python report each opened or renamed file to the active `FileLog` objects.

    The reports come from an audit hook (see `sys.addaudithook`). It is installed only once, because
    Python cannot remove a hook. The hook does nothing while no log is active.
    """
    sys.addaudithook(_on_audit_event)


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    """Tell each `FileLog` that is recording when a file is opened or renamed.

    Python itself calls this function (see `sys.addaudithook`) before many kinds of operation.
    `event` is the operation's name, and `arguments` are the values that it was given.
    """
    for file_log in _active_logs:
        if event == "open":
            name, _mode, flags = arguments[:3]
            file_log.record_open(name, flags)
        elif event == "os.rename":
            old_name, new_name = arguments[:2]
            file_log.record_rename(old_name, new_name)
