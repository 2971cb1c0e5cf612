"""Cut trials on disk. They are memory-mapped, so workers share one copy."""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock

from mi_lightning.data.trials import Trials

FORMAT_VERSION = 1


def cache_root() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mi-lightning"
    return Path(os.environ.get("MI_LIGHTNING_CACHE") or default).absolute()


def fingerprints(files: Iterable[Path]) -> list[list[Any]]:
    stats = {str(path): path.stat() if path.exists() else None for path in files}
    return [[name, s and s.st_size, s and s.st_mtime_ns] for name, s in stats.items()]


def cached(recipe: Any, write: Callable[[Path], dict[str, Any]]) -> Path:
    """The folder for `recipe`. If need be, `write` puts the arrays in it and describes them."""
    libraries = [version(name) for name in ("mne", "moabb", "scipy", "numpy")]
    key = json.dumps([FORMAT_VERSION, _own_code(), libraries, recipe])
    folder = cache_root() / hashlib.sha256(key.encode()).hexdigest()[:24]
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):
        if not _is_whole(folder):
            draft = folder.with_suffix(".draft")
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            try:
                about = write(draft)
                (draft / "trials.json").write_text(json.dumps(about))
                shutil.rmtree(folder, ignore_errors=True)
                draft.rename(folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
    return folder


def open_trials(folder: Path) -> Trials:
    about = json.loads((folder / "trials.json").read_text())
    arrays = {
        name: np.memmap(folder / name, np.float32, "r", shape=tuple(shape))
        for name, shape in about["shapes"].items()
    }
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
        notes=tuple(about["notes"]),
    )


def _is_whole(folder: Path) -> bool:
    try:
        open_trials(folder)
        files = json.loads((folder / "trials.json").read_text())["files"]
    except (OSError, ValueError, KeyError):
        return False
    return files == fingerprints(Path(name) for name, *_ in files)


def _own_code() -> str:
    """A mended reader or filter must not be hidden by trials cached before it."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
