"""HDF5, as h5py writes it: data sets in groups, with attributes. MAT v7.3 is HDF5 too."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mi_lightning.data import memory
from mi_lightning.data.formats.content import check_nesting
from mi_lightning.errors import UserError


def variables(path: Path) -> dict[str, Any]:
    check_size(path)
    held: dict[str, Any] = {}
    with h5py.File(path, "r") as file:
        for name, node in _nodes(file, path):
            held |= {f"{name}.{key}".lstrip("."): _plain(v) for key, v in node.attrs.items()}
            if isinstance(node, h5py.Dataset):
                held[name] = _plain(node[()])
    return held


def check_size(path: Path) -> None:
    """A small file can declare arrays of any size, and refer to one of them any number of times."""
    with h5py.File(path, "r") as file:
        n_bytes = sum(getattr(node, "nbytes", 0) for _, node in _nodes(file, path))
    memory.require(memory.WORKING_COPIES * n_bytes, str(path))


def _nodes(file: h5py.File, path: Path) -> Iterator[tuple[str, Any]]:
    pending, count = [("", file, 0)], 0
    while pending:
        name, node, depth = pending.pop()
        yield name, node
        if isinstance(node, h5py.Group):
            outside = any(isinstance(node.get(k, getlink=True), h5py.ExternalLink) for k in node)
            inner = {} if outside else {k: node[k] for k in node if not k.startswith("#")}
        else:
            outside, inner = node.external or node.is_virtual, {}
            if h5py.check_ref_dtype(node.dtype):
                check_nesting(depth, count + node.size, path)
                inner = {str(i): file[ref] for i, ref in enumerate(np.ravel(node[()]))}
        if outside:
            raise UserError(f"{path}: '{name}' refers to another file. Save the data in one file.")
        count += len(inner)
        check_nesting(depth, count, path)
        pending += [(f"{name}.{k}".lstrip("."), inner[k], depth + 1) for k in reversed(inner)]


def _plain(value: Any) -> Any:
    """Strings of any length come as objects."""
    return value.tolist() if isinstance(value, np.ndarray) and value.dtype == object else value
