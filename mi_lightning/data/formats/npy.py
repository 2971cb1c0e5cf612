"""NumPy's NPZ. Nothing is unpickled."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.data import memory


def variables(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        n_bytes = sum(entry.file_size for entry in archive.infolist())
    memory.require(memory.WORKING_COPIES * n_bytes, str(path))
    held: dict[str, Any] = {}
    with np.load(path, allow_pickle=False) as arrays:
        for name in arrays:
            try:
                held[name] = arrays[name]
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                held[name] = None
    return held
