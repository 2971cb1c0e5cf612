"""MATLAB's MAT, v5 and v7.3."""

import warnings
from pathlib import Path
from typing import Any

from pymatreader import read_mat

from mi_lightning.data import memory


def variables(path: Path) -> dict[str, Any]:
    """A file's variables. A struct's fields are named `struct.field`."""
    memory.require(memory.WORKING_COPIES * path.stat().st_size, str(path))
    with warnings.catch_warnings(action="ignore"):
        pending = [(key, value) for key, value in read_mat(path).items() if key[:2] != "__"]
    for name, value in pending:
        if isinstance(value, dict):
            pending += [(f"{name}.{key}", item) for key, item in value.items()]
    return {name: value for name, value in pending if not isinstance(value, dict)}
