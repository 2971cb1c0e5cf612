"""This module reads HDF5 files as h5py writes them. It also checks MAT v7.3, which is HDF5."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mi_lightning.data import memory
from mi_lightning.data.formats.content import check_nesting
from mi_lightning.errors import UserError


def variables(path: Path) -> dict[str, Any]:
    """Read every data set and attribute of an HDF5 file.

    Args:
        path: The .h5 or .hdf5 file.

    Returns:
        The values by their dotted names, such as `group.eeg` and `group.eeg.sfreq`.
    """
    check_size(path)
    values: dict[str, Any] = {}
    with h5py.File(path, "r") as file:
        for name, node in _walk(file, path):
            for key, attribute in node.attrs.items():
                values[f"{name}.{key}".lstrip(".")] = _objects_as_lists(attribute)
            if isinstance(node, h5py.Dataset):
                values[name] = _objects_as_lists(node[()])
    return values


def check_size(path: Path) -> None:
    """Refuse the HDF5 file at `path` if its arrays would not fit in memory.

    A small file can declare arrays of any size, and refer to one array any number of times.
    """
    with h5py.File(path, "r") as file:
        n_bytes = sum(getattr(node, "nbytes", 0) for _, node in _walk(file, path))
    memory.require(memory.WORKING_COPIES * n_bytes, str(path))


def _walk(file: h5py.File, path: Path) -> Iterator[tuple[str, Any]]:
    """Yield the dotted name and the h5py object of every group and data set in the file.

    References inside the file are followed. A link to another file, or too much nesting, raises a
    `UserError`.
    """
    pending = [("", file, 0)]
    n_nodes = 0
    while pending:
        name, node, depth = pending.pop()
        yield name, node
        if _refers_to_another_file(node):
            place = f"'{name}'" if name else "its top-level group"
            raise UserError(
                f"{path} has a link to another file in {place}. Links between files are not "
                "followed. Save all the data in one file."
            )
        children = {}
        if isinstance(node, h5py.Group):
            # MATLAB keeps the targets of its references in groups such as `#refs#`.
            children = {key: node[key] for key in node if not key.startswith("#")}
        elif h5py.check_ref_dtype(node.dtype):
            check_nesting(depth, n_nodes + node.size, path)
            children = {str(i): file[ref] for i, ref in enumerate(np.ravel(node[()]))}
        n_nodes += len(children)
        check_nesting(depth, n_nodes, path)
        for key in reversed(children):
            pending.append((f"{name}.{key}".lstrip("."), children[key], depth + 1))


def _refers_to_another_file(node: Any) -> bool:
    if isinstance(node, h5py.Group):
        return any(isinstance(node.get(key, getlink=True), h5py.ExternalLink) for key in node)
    return bool(node.external or node.is_virtual)


def _objects_as_lists(value: Any) -> Any:
    """Convert an array of objects to a list. h5py returns variable-length strings as objects."""
    return value.tolist() if isinstance(value, np.ndarray) and value.dtype == object else value
