"""Finished fits, by their keys. It is a cache: any part of it may be deleted at any time.

An entry is one zip file. It appears whole or not at all, and its checksums show any damage.
"""

import logging
import os
import re
import time
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from filelock import FileLock, Timeout

from mi_lightning.data.cache import cache_root, size_limit

log = logging.getLogger(__name__)
PATIENCE_SECONDS = 30  # before a note says what a command is waiting for
_ENTRY = re.compile(r"[0-9a-f]{32}(-\w+)?\.(zip|draft)")  # anything else in the folder is not ours
_MEMBER = re.compile(r"(member-\d+/)?\w+\.\w+")
_DRAFT_SECONDS = 3600  # an older draft was left by a process that was killed
_MEASURED_EVERY = 0.01  # of the limit: measuring a large store takes longer than a small fit
_unmeasured: dict[Path, float] = {}  # the bytes that this process has added since it last did


def folder() -> Path:
    return cache_root() / "fits"


def limit() -> float:
    """In bytes. With a limit of 0 there is no store."""
    return size_limit("MI_LIGHTNING_FITS_GB", "MI_LIGHTNING_CACHE_GB")


def has(key: str) -> bool:
    """Whether there is an entry. It may still prove damaged, or be gone when it is read."""
    return limit() > 0 and os.path.exists(_path(key))  # noqa: PTH110, as it never raises


def read(key: str) -> dict[str, bytes] | None:
    """An entry's files by their names, or None. A damaged entry is removed, with a note."""
    if not has(key):
        return None
    path = _path(key)
    try:
        with zipfile.ZipFile(path) as archive:
            files = {name: archive.read(name) for name in archive.namelist()}
            # The comment shows a file that was renamed, or whose list of members is incomplete.
            if archive.comment != _comment(key, files) or not all(map(_MEMBER.fullmatch, files)):
                raise zipfile.BadZipFile
    except (FileNotFoundError, PermissionError):  # just evicted, or a colleague's
        return None
    except Exception:  # a damaged archive fails in many ways
        log.warning(f"The stored fit {path} is damaged, so it is trained again.")
        remove(key)
        return None
    with suppress(OSError):
        os.utime(path)  # the entries that were used longest ago go first
    return files


def write(key: str, files: dict[str, bytes]) -> str | None:
    """Add an entry, or replace it. If the disk refuses, the result is the reason."""
    size = sum(map(len, files.values()))
    if size > limit():
        return None
    draft = folder() / f"{key[:32]}-{uuid4().hex[:8]}.draft"
    try:
        folder().mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(draft, "w") as archive:
            archive.comment = _comment(key, files)
            for name, content in files.items():
                archive.writestr(name, content)
        draft.replace(_path(key))
        _make_room(size)
    except OSError as error:
        return error.strerror or str(error)
    finally:
        with suppress(OSError):
            draft.unlink()
    return None


def remove(key: str) -> None:
    with suppress(OSError):
        _path(key).unlink()


@contextmanager
def training(key: str) -> Iterator[None]:
    """Hold this while a fit is trained, so that another command waits for it and reuses it.

    The system frees the lock however its holder ends. Where there is no lock, both commands train.
    """
    path = folder() / f"{key}.lock"
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            folder().mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(FileLock(path).acquire(timeout=PATIENCE_SECONDS))
            except Timeout:
                log.warning("Waiting for another command, which is training the same fit.")
                stack.enter_context(FileLock(path))
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()


def _path(key: str) -> Path:
    return folder() / f"{key}.zip"


def _comment(key: str, files: dict[str, bytes]) -> bytes:
    return f"mi-lightning fit 1 {key} {len(files)}".encode()


def _make_room(added: int) -> None:
    root, most = folder(), limit()
    _unmeasured[root] = _unmeasured.get(root, most) + added
    if _unmeasured[root] < _MEASURED_EVERY * most:
        return
    _unmeasured[root] = 0
    entries = []
    for file in root.iterdir():
        with suppress(OSError):  # another process may be evicting too
            if _ENTRY.fullmatch(file.name):
                status = file.stat()
                if file.suffix == ".zip":
                    entries.append((status.st_mtime_ns, status.st_size, file))
                elif status.st_mtime < time.time() - _DRAFT_SECONDS:
                    file.unlink()
    excess = sum(size for _, size, _ in entries) - (1 - _MEASURED_EVERY) * most
    for _, size, file in sorted(entries):
        if excess <= 0:
            break
        with suppress(OSError):
            file.unlink()
            excess -= size
