"""Cut trials on disk. They are memory-mapped, so workers share one copy."""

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
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError

log = logging.getLogger(__name__)
FORMAT_VERSION = 3
DEFAULT_GB = 20
_ENTRY = re.compile(r"[0-9a-f]{24}(\.draft)?")  # anything else in the folder is not ours
_LIBRARIES = (  # those that read, filter or resample a recording
    *("mne", "moabb", "scipy", "numpy", "pandas"),
    *("antio", "h5py", "mne-bids", "openpyxl", "pymatreader", "pyxdf"),
)


def cache_root() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mi-lightning"
    return Path(os.environ.get("MI_LIGHTNING_CACHE") or default).absolute()


def stamps(files: Iterable[Path]) -> list[list[Any]]:
    stats = {str(path): path.stat() if path.exists() else None for path in files}
    return [[name, s and s.st_size, s and s.st_mtime_ns] for name, s in stats.items()]


def entry_folder(recipe: Any) -> Path:
    """Where the trials of `recipe` lie, if they are cached."""
    key = json.dumps([FORMAT_VERSION, _own_code(), _libraries(), recipe])
    return cache_root() / hashlib.sha256(key.encode()).hexdigest()[:24]


def cached(recipe: Any, write: Callable[[Path], dict[str, Any]]) -> Trials:
    """The trials of `recipe`. If need be, `write` fills a folder and describes its arrays."""
    folder, limit = entry_folder(recipe), size_limit("MI_LIGHTNING_CACHE_GB")
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):
        if trials := _open_if_current(folder):
            with suppress(OSError):  # a colleague's entry
                os.utime(folder)
            return trials
        draft = folder.with_suffix(".draft")
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        try:
            about = write(draft)
            (draft / "trials.json").write_text(json.dumps(about), "utf-8")
            checksums.record(draft)
            shutil.rmtree(folder, ignore_errors=True)
            draft.rename(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        trials = _open(folder, about)
        _evict(folder.parent, limit)
        return trials


def _open_if_current(folder: Path) -> Trials | None:
    if not folder.exists():
        return None
    if not checksums.is_intact(folder):
        log.warning(f"The cached trials in {folder} are damaged, so they are made again.")
        return None
    try:
        about = json.loads((folder / "trials.json").read_text("utf-8"))
        is_current = about["files"] == stamps(Path(name) for name, *_ in about["files"])
        return _open(folder, about) if is_current else None
    except (OSError, ValueError, KeyError):
        return None


def _open(folder: Path, about: dict[str, Any]) -> Trials:
    arrays = {}
    for name, shape in about["shapes"].items():
        with (folder / name).open("rb") as file:
            with suppress(OSError):  # where nothing can be locked, nothing is evicted
                _lock(file, exclusive=False)  # the mapping keeps it for as long as it lives
            arrays[name] = np.memmap(file, np.float32, "r", shape=tuple(shape))
    table = pd.DataFrame(about["table"])
    return Trials(
        x=arrays["x"],
        eog=arrays.get("eog"),
        y=pd.Index(about["classes"]).get_indexer(table["label"]).astype(np.int64),
        table=table,
        channels=tuple(about["channels"]),
        classes=tuple(about["classes"]),
        sfreq=about["sfreq"],
        tmin=about["tmin"],
        digest=about["digest"],
        fingerprints=np.array(about["fingerprints"], np.int64),
        signal_digests=np.frombuffer(bytes.fromhex(about["digests"]), np.uint8).reshape(-1, 16),
        notes=tuple(about["notes"]),
    )


def size_limit(*variables: str) -> float:
    """In bytes, from the first of these environment variables that is set."""
    for variable in variables:
        if text := os.environ.get(variable):
            with suppress(ValueError):
                if float(text) >= 0:
                    return float(text) * 1e9
            raise UserError(f"{variable} is '{text}'. Set it to a number of gigabytes.")
    return DEFAULT_GB * 1e9


def _evict(root: Path, limit: float) -> None:
    """The entries used longest ago go first, but none that a process is writing or has mapped."""
    entries = []
    for folder in root.iterdir():
        with suppress(OSError):  # another process may be evicting too
            if _ENTRY.fullmatch(folder.name):
                size = sum(file.stat().st_size for file in folder.iterdir())
                entries.append((folder.stat().st_mtime_ns, size, folder))
    excess = sum(size for _, size, _ in entries) - limit
    for _, size, folder in sorted(entries):
        if excess <= 0:
            return
        with suppress(OSError, RuntimeError), FileLock(folder.with_suffix(".lock"), timeout=0):
            with (folder / "x").open("ab") as file:
                _lock(file, exclusive=True)
            (folder / "x").unlink()
            shutil.rmtree(folder)
            excess -= size


def _lock(file: BinaryIO, exclusive: bool) -> None:
    if sys.platform != "win32":  # which itself refuses to delete a mapped file
        import fcntl

        fcntl.flock(file, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)


@cache
def _libraries() -> dict[str, str]:
    versions = {}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):  # antio is optional
            versions[name] = version(name)
    return versions


@cache
def _own_code() -> str:
    """A mended reader or filter must not be hidden by trials cached before it."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
