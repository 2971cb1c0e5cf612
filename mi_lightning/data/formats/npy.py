"""NumPy's NPZ, with named arrays, and NPY, with one. Nothing is unpickled."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.data import memory
from mi_lightning.data.formats.arrays.roles import PICKLED


def variables(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".npy":
        memory.require(memory.WORKING_COPIES * path.stat().st_size, str(path))
        return {"data": _unless_pickled(partial(np.load, path, allow_pickle=False))}
    with zipfile.ZipFile(path) as archive:
        n_bytes = sum(entry.file_size for entry in archive.infolist())
    memory.require(memory.WORKING_COPIES * n_bytes, str(path))
    with np.load(path, allow_pickle=False) as arrays:
        held = {name: _unless_pickled(partial(arrays.get, name)) for name in arrays}
    if list(held) == ["arr_0", "arr_1"] and np.ndim(held["arr_1"]) == 1:  # np.savez(path, X, y)
        return {"data": held["arr_0"], "labels": held["arr_1"]}
    return held


def _unless_pickled(load: Callable[[], Any]) -> Any:
    try:
        return load()
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        return PICKLED
