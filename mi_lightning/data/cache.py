"""Cache EEG trials on disk, so that each set of recordings is read and filtered only once.

A cache entry is a folder that is named after a hash of all that its trials depend on. It holds the
raw float32 arrays `x` and `eog`, their metadata in `trials.json`, and checksums. The arrays are
memory-mapped, so all workers share one copy. `load.py` decides what goes into an entry.
"""

import hashlib
import json
import logging
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from filelock import FileLock

from mi_lightning.data import checksums
from mi_lightning.data.trials import TRIAL_DIGEST_BYTES, Trials
from mi_lightning.errors import UserError

log = logging.getLogger(__name__)
FORMAT_VERSION = 3
DEFAULT_LIMIT_GB = 20
_BYTES_PER_GB = 1e9
# Anything in the cache folder that has another name is not ours, and is never deleted.
_ENTRY_NAME = re.compile(r"[0-9a-f]{24}(\.draft)?")
# These libraries read, filter or resample a recording, so a new version may change the trials.
_LIBRARIES = (
    *("mne", "moabb", "scipy", "numpy", "pandas"),
    *("antio", "h5py", "mne-bids", "openpyxl", "pymatreader", "pyxdf"),
)


def cache_root() -> Path:
    """Return the cache folder: `MI_LIGHTNING_CACHE`, or by default `~/.cache/mi-lightning`.

    If `XDG_CACHE_HOME` is set, it takes the place of `~/.cache`.
    """
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mi-lightning"
    return Path(os.environ.get("MI_LIGHTNING_CACHE") or default).absolute()


def file_stamps(files: Iterable[Path]) -> list[list[Any]]:
    """Return `[path, size, modification time]` for each file, so that a change can be noticed.

    A file that does not exist has None for its size and its time.
    """
    stamps: list[list[Any]] = []
    for path in dict.fromkeys(files):
        if path.exists():
            status = path.stat()
            stamps.append([str(path), status.st_size, status.st_mtime_ns])
        else:
            stamps.append([str(path), None, None])
    return stamps


def entry_folder(key: Any) -> Path:
    """Return the cache folder for the trials that `key` describes. It may not exist yet.

    Args:
        key: All the settings that the trials depend on, as JSON-compatible values. The folder's
            name is a hash of these settings, the source code of the `data` package, and the
            versions of the libraries.
    """
    text = json.dumps([FORMAT_VERSION, _source_code_digest(), _library_versions(), key])
    return cache_root() / hashlib.sha256(text.encode()).hexdigest()[:24]


def read_or_create(key: Any, write: Callable[[Path], dict[str, Any]]) -> Trials:
    """Return the cached trials for `key`, creating the entry if it is missing, stale or damaged.

    An entry is one folder in the cache. It is locked during this call, so workers that start
    together create it only once. The entry is written under a temporary name and then renamed, so
    an interruption leaves no partial entry.

    Args:
        key: All the settings that the trials depend on, as for `entry_folder`.
        write: A function that writes the arrays into an empty folder, and returns their metadata.

    Returns:
        The trials, with read-only arrays that are mapped from the entry's files.
    """
    folder = entry_folder(key)
    limit = size_limit("MI_LIGHTNING_CACHE_GB")
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):
        trials = _open_if_current(folder)
        if trials is not None:
            # Mark the entry as recently used. That can fail if another user owns it.
            with suppress(OSError):
                os.utime(folder)
            return trials
        draft = folder.with_suffix(".draft")
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        try:
            metadata = write(draft)
            (draft / "trials.json").write_text(json.dumps(metadata), "utf-8")
            checksums.write_checksums(draft)
            shutil.rmtree(folder, ignore_errors=True)
            draft.rename(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        trials = _open_entry(folder, metadata)
        _evict_old_entries(folder.parent, limit)
        return trials


def _open_if_current(folder: Path) -> Trials | None:
    """Open the trials that are cached in `folder`.

    Return None if the folder is missing or damaged, or if the recordings' files have changed.
    """
    if not folder.exists():
        return None
    if not checksums.is_intact(folder):
        log.warning(
            f"The cached trials in {folder} are damaged, so the recordings are being read again. "
            "You do not need to do anything."
        )
        return None
    try:
        metadata = json.loads((folder / "trials.json").read_text("utf-8"))
        recordings = [Path(name) for name, *_ in metadata["files"]]
        if file_stamps(recordings) != metadata["files"]:
            return None
        return _open_entry(folder, metadata)
    except (OSError, ValueError, KeyError):
        return None


def _open_entry(folder: Path, metadata: dict[str, Any]) -> Trials:
    """Map the arrays in one cache folder into memory, and return them as `Trials`."""
    arrays = {}
    for name, shape in metadata["shapes"].items():
        with (folder / name).open("rb") as file:
            # This lock stops `_evict_old_entries` from deleting the array. It outlasts the `with`
            # block, because the memory map keeps the file open. A file system without locks is
            # safe too: nothing is deleted there, because deleting also needs a lock.
            with suppress(OSError):
                _lock_file(file, exclusive=False)
            arrays[name] = np.memmap(file, np.float32, "r", shape=tuple(shape))
    table = pd.DataFrame(metadata["table"])
    data_set_hash = metadata["digest"]  # shows whether any raw recording has changed
    raw_excerpt_hashes = np.array(metadata["fingerprints"], np.int64)  # find copied trials
    trial_hashes = np.frombuffer(bytes.fromhex(metadata["digests"]), np.uint8)  # identify trials
    return Trials(
        x=arrays["x"],
        eog=arrays.get("eog"),
        y=pd.Index(metadata["classes"]).get_indexer(table["label"]).astype(np.int64),
        table=table,
        channels=tuple(metadata["channels"]),
        classes=tuple(metadata["classes"]),
        sfreq=metadata["sfreq"],
        tmin=metadata["tmin"],
        digest=data_set_hash,
        fingerprints=raw_excerpt_hashes,
        signal_digests=trial_hashes.reshape(-1, TRIAL_DIGEST_BYTES),
        notes=tuple(metadata["notes"]),
    )


def size_limit(*variables: str) -> float:
    """Return a cache's size limit in bytes.

    Args:
        *variables: Names of environment variables that give a limit in gigabytes. The first one
            that is set is used. If none is set, the limit is `DEFAULT_LIMIT_GB`.

    Raises:
        UserError: If the variable's value is negative or not a number.
    """
    for variable in variables:
        text = os.environ.get(variable)
        if not text:
            continue
        with suppress(ValueError):
            if float(text) >= 0:
                return float(text) * _BYTES_PER_GB
        raise UserError(
            f"The environment variable {variable} is '{text}', which is not a valid limit for the "
            f"size of the cache. Set it to a number of gigabytes, such as {DEFAULT_LIMIT_GB}."
        )
    return DEFAULT_LIMIT_GB * _BYTES_PER_GB


def _evict_old_entries(root: Path, limit: float) -> None:
    """Delete the least recently used entries until the cache's size is at most `limit` bytes.

    An entry is one folder of cached trials. An entry that some process is writing, or has mapped
    into memory, is never deleted.
    """
    entries = []
    for folder in root.iterdir():
        with suppress(OSError):  # Another process may be deleting entries too.
            if _ENTRY_NAME.fullmatch(folder.name):
                size = sum(file.stat().st_size for file in folder.iterdir())
                entries.append((folder.stat().st_mtime_ns, size, folder))
    excess_bytes = sum(size for _, size, _ in entries) - limit
    for _, size, folder in sorted(entries):
        if excess_bytes <= 0:
            return
        # A writer locks the `.lock` file, and a reader locks the EEG file. Both locks are tried
        # here. If one fails, the entry is in use, and the suppressed error skips it.
        with suppress(OSError, RuntimeError), FileLock(folder.with_suffix(".lock"), timeout=0):
            eeg_file = folder / "x"
            with eeg_file.open("ab") as file:
                _lock_file(file, exclusive=True)
            # On Windows this fails if the file is in use. The other files must then stay too.
            eeg_file.unlink()
            shutil.rmtree(folder)
            excess_bytes -= size


def _lock_file(file: BinaryIO, exclusive: bool) -> None:
    """Lock an open file without waiting. Raise OSError if a conflicting lock exists."""
    if sys.platform != "win32":  # Windows needs no lock: it refuses to delete a mapped file.
        import fcntl

        mode = fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH
        fcntl.flock(file, mode | fcntl.LOCK_NB)


@cache
def _library_versions() -> dict[str, str]:
    """Return the version of each of `_LIBRARIES` that is installed."""
    versions = {}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):  # antio is optional.
            versions[name] = version(name)
    return versions


@cache
def _source_code_digest() -> str:
    """Return a hash of the `data` package's source code.

    The hash is part of every cache key. So after a fix to a reader or a filter, the trials that the
    old code cached are not used.
    """
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
