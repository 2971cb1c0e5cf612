"""MATLAB's MAT, v5 to v7.3: arrays, structs and cells, as BNCI, BBCI, BioSig, g.tec, OpenViBE,
EEGLAB and FieldTrip lay them out. Objects, such as tables and strings, cannot be read.
"""

import struct
import warnings
import zlib
from math import prod
from pathlib import Path
from typing import Any

from pymatreader import read_mat

from mi_lightning.data import memory
from mi_lightning.data.formats import hdf5
from mi_lightning.data.formats.arrays.structs import flattened
from mi_lightning.data.formats.content import check_nesting

_MATRIX, _COMPRESSED = 14, 15  # types of element
_CONTAINERS = (1, 2, 3, 16, 17)  # classes of matrix: cell, struct, object, function, opaque


def variables(path: Path, names: list[str] | None = None) -> dict[str, Any]:
    check_size(path)
    with warnings.catch_warnings(action="ignore"):
        return flattened(read_mat(path, names), path)


def check_size(path: Path) -> None:
    """SciPy unpacks and recurses without limit, so the file's elements are walked first."""
    memory.require(memory.WORKING_COPIES * path.stat().st_size, str(path))
    with path.open("rb") as file:
        header = file.read(128)
        if header[124:] in (b"\0\2IM", b"\2\0MI"):
            return hdf5.check_size(path)
        order = {b"IM": "<", b"MI": ">"}.get(header[126:])
        n_bytes = count = 0
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            element = file.read(min(size, path.stat().st_size))
            data = tag + element
            start = _unpacked(element, 24) if kind == _COMPRESSED else data[:24]
            _, size, _, _, flags, _ = struct.unpack(f"{order}6I", start)
            memory.require(memory.WORKING_COPIES * (n_bytes := n_bytes + size), str(path))
            if flags & 0xFF in _CONTAINERS:
                data = _unpacked(element, size + 8) if kind == _COMPRESSED else data
                count = _count_values(data, order, count, path)


def _unpacked(packed: bytes, n_bytes: int) -> bytes:
    return zlib.decompressobj().decompress(packed, n_bytes)


def _count_values(data: bytes, order: str, count: int, path: Path) -> int:
    position = 0
    ends: list[int] = []  # of the containers that `position` is in
    while position + 8 <= len(data):
        while ends and position >= ends[-1]:
            ends.pop()
        kind, size = struct.unpack_from(f"{order}II", data, position)
        position += 8
        if kind == _MATRIX and size >= 32:
            flags, _, _, length = struct.unpack_from(f"{order}4I", data, position + 8)
            if (family := flags & 0xFF) in _CONTAINERS:
                shape = (
                    struct.unpack_from(f"{order}{length // 4}I", data, position + 24)
                    if family <= 3
                    else ()
                )
                ends.append(position + size)
                check_nesting(len(ends), count := count + prod(shape), path)
                continue
        if not kind >> 16:  # else its data is inside its tag
            position += -(-size // 8) * 8
    return count
