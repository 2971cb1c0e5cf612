"""Keeps trained models on disk, each under a hash of its inputs, so that later runs reuse them.

One training is called a fit, and its hash is called its key. This store is a cache: any part of it
may be deleted at any time. Each entry is one zip file. An entry appears whole or not at all, and
its checksums reveal any damage.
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
PATIENCE_SECONDS = 30  # After this long, a command tells the user that it is waiting for a lock.
# Files with other names do not belong to the store, and are never deleted.
_ENTRY_NAME = re.compile(r"[0-9a-f]{32}(-\w+)?\.(zip|draft)")
# The files inside an entry must have names of this form.
_ARCHIVED_NAME = re.compile(r"(member-\d+/)?\w+\.\w+")
_DRAFT_SECONDS = 3600  # An older draft was left by a process that was killed.
# Measuring a large store takes longer than a small fit. So the store is measured only after this
# process has added this fraction of the size limit.
_MEASURING_FRACTION = 0.01
_bytes_since_measured: dict[Path, float] = {}
_ARCHIVE_FORMAT_VERSION = 1


def folder() -> Path:
    """Return the folder of the cache of trained models, which is inside mi-lightning's cache."""
    return cache_root() / "fits"


def max_bytes() -> float:
    """Return the size limit in bytes of the cache of trained models. 0 switches that cache off."""
    return size_limit("MI_LIGHTNING_FITS_GB", "MI_LIGHTNING_CACHE_GB")


def is_enabled() -> bool:
    """Return whether the cache of trained models is switched on: its size limit is not 0."""
    return bool(max_bytes())


def has(key: str) -> bool:
    """Return whether the cache of trained models has the model with the identifier `key`.

    The model's zip file is not checked for damage. Another process may delete it before it is read.
    """
    return max_bytes() > 0 and os.path.exists(_entry_path(key))  # noqa: PTH110, as it never raises


def read(key: str) -> dict[str, bytes] | None:
    """Return the contents of a cached model's files by their names, or None if it is not cached.

    `key` identifies the model. Each cached model is one zip file, called an entry.

    A damaged entry is deleted with a warning, and counts as missing.
    """
    if not has(key):
        return None
    path = _entry_path(key)
    try:
        with zipfile.ZipFile(path) as archive:
            files = {name: archive.read(name) for name in archive.namelist()}
            has_valid_names = all(map(_ARCHIVED_NAME.fullmatch, files))
            if archive.comment != _archive_comment(key, files) or not has_valid_names:
                raise zipfile.BadZipFile
    except (FileNotFoundError, PermissionError):  # It was just evicted, or is another user's.
        return None
    except Exception:  # A damaged archive can raise many kinds of error.
        log.warning(
            f"The cached model in {path} is damaged, so it is trained again. You do not need to do "
            "anything."
        )
        remove(key)
        return None
    with suppress(OSError):
        os.utime(path)  # Mark the entry as recently used, so that it is evicted last.
    return files


def write(key: str, files: dict[str, bytes]) -> str | None:
    """Add or replace an entry of the cache of trained models.

    An entry is a zip file with one model's files. It is not written if it is larger than the size
    limit of the whole cache.

    Args:
        key: The identifier of the model.
        files: The contents of its files, by their relative paths.

    Returns:
        The operating system's reason if the entry could not be written, or else None.
    """
    size = sum(map(len, files.values()))
    if size > max_bytes():
        return None
    draft = folder() / f"{key[:32]}-{uuid4().hex[:8]}.draft"
    try:
        folder().mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(draft, "w") as archive:
            archive.comment = _archive_comment(key, files)
            for name, content in files.items():
                archive.writestr(name, content)
        draft.replace(_entry_path(key))
        _evict_if_full(size)
    except OSError as error:
        return error.strerror or str(error)
    finally:
        with suppress(OSError):
            draft.unlink()
    return None


def remove(key: str) -> None:
    """Delete the cached model with the identifier `key`, if it exists and can be deleted."""
    with suppress(OSError):
        _entry_path(key).unlink()


@contextmanager
def training_lock(key: str) -> Iterator[None]:
    """Hold a lock while the model with the identifier `key` trains.

    Another command that needs the same model then waits, and reuses the result.

    The operating system frees the lock even if its holder is killed. If the file system has no
    locks, both commands train the model.
    """
    path = folder() / f"{key}.lock"
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            folder().mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(FileLock(path).acquire(timeout=PATIENCE_SECONDS))
            except Timeout:
                log.warning(
                    "Waiting for another command, which is training the same model. This command "
                    "will continue when that training ends."
                )
                stack.enter_context(FileLock(path))
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()


def _entry_path(key: str) -> Path:
    """Return the path of the zip file that caches the model with the identifier `key`."""
    return folder() / f"{key}.zip"


def _archive_comment(key: str, files: dict[str, bytes]) -> bytes:
    """Return the comment for a cached model's zip file, with its key and its number of files.

    `read` checks the comment to detect a renamed zip file, or a missing file inside it.
    """
    return f"mi-lightning fit {_ARCHIVE_FORMAT_VERSION} {key} {len(files)}".encode()


def _evict_if_full(added_bytes: int) -> None:
    """Count newly written bytes, and delete the least recently used models if the cache is full.

    Measuring the cache is slow. It is done at this process's first write, and then only after the
    process has added a small fraction of the size limit.
    """
    root, limit_bytes = folder(), max_bytes()
    bytes_between_checks = _MEASURING_FRACTION * limit_bytes
    if root in _bytes_since_measured:
        _bytes_since_measured[root] += added_bytes
        if _bytes_since_measured[root] < bytes_between_checks:
            return
    _bytes_since_measured[root] = 0
    # Leave room for what will be written before the next check.
    _shrink_cache(root, target_bytes=(1 - _MEASURING_FRACTION) * limit_bytes)


def _shrink_cache(root: Path, target_bytes: float) -> None:
    """Delete the least recently used zip files in `root`, until at most `target_bytes` remain.

    Old `.draft` files, which killed processes left half written, are deleted too.
    """
    entries = []
    for file in root.iterdir():
        with suppress(OSError):  # Another process may be evicting entries too.
            if _ENTRY_NAME.fullmatch(file.name):
                status = file.stat()
                if file.suffix == ".zip":
                    entries.append((status.st_mtime_ns, status.st_size, file))
                elif status.st_mtime < time.time() - _DRAFT_SECONDS:
                    file.unlink()
    excess_bytes = sum(size for _, size, _ in entries) - target_bytes
    for _, size, file in sorted(entries):
        if excess_bytes <= 0:
            break
        with suppress(OSError):
            file.unlink()
            excess_bytes -= size
