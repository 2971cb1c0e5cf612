"""This module reads NumPy's NPY and NPZ files. It never unpickles anything."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.data import memory
from mi_lightning.data.formats.arrays.roles import UNOPENED_PICKLE


def variables(path: Path) -> dict[str, Any]:
    """Read the arrays of an NPY or NPZ file.

    Args:
        path: The file.

    Returns:
        The arrays by name. The one array of an NPY file is named `data`. A pickled array is not
        opened, and has the value `UNOPENED_PICKLE`.
    """
    if path.suffix.lower() == ".npy":
        memory.require(memory.WORKING_COPIES * path.stat().st_size, str(path))
        return {"data": _load_unless_pickled(partial(np.load, path, allow_pickle=False))}
    with zipfile.ZipFile(path) as archive:
        n_bytes = sum(entry.file_size for entry in archive.infolist())
    memory.require(memory.WORKING_COPIES * n_bytes, str(path))
    with np.load(path, allow_pickle=False) as file:
        arrays = {name: _load_unless_pickled(partial(file.get, name)) for name in file}
    # `np.savez(path, X, y)` gives its arrays these names.
    if list(arrays) == ["arr_0", "arr_1"] and np.ndim(arrays["arr_1"]) == 1:
        return {"data": arrays["arr_0"], "labels": arrays["arr_1"]}
    return arrays


def _load_unless_pickled(load: Callable[[], Any]) -> Any:
    """Return the result of `load`, or `UNOPENED_PICKLE` if NumPy refuses to unpickle it."""
    try:
        return load()
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        return UNOPENED_PICKLE
