"""This module reads MATLAB's MAT files, versions 5 to 7.3.

It reads arrays, structs and cells, as BNCI, BBCI, BioSig, g.tec, OpenViBE, EEGLAB and FieldTrip
arrange them. It cannot read objects, such as MATLAB's tables and strings.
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
from mi_lightning.data.formats.arrays.structs import flatten_structs
from mi_lightning.data.formats.content import check_nesting

# A version 5 file is a series of elements. Each starts with a tag that has its type and size.
_TAG_BYTES = 8
_MATRIX, _COMPRESSED = 14, 15  # These are types of element.
_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE = 1, 2, 3, 16, 17  # These are classes of matrix.
_CONTAINERS = (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE)


def variables(path: Path, names: list[str] | None = None) -> dict[str, Any]:
    """Read the variables of a MAT file.

    Args:
        path: The file.
        names: The top-level variables to read. None reads them all.

    Returns:
        The values by name. A struct's fields have dotted names, such as `HDR.EVENT.POS`.
    """
    check_size(path)
    with warnings.catch_warnings(action="ignore"):
        return flatten_structs(read_mat(path, names), path)


def check_size(path: Path) -> None:
    """Refuse the MAT file at `path` if it is too large or too deeply nested to read safely.

    SciPy's reader has no limit on decompressed size or on nesting. So this function checks the size
    and the depth of each variable before SciPy reads the file.
    """
    memory.require(memory.WORKING_COPIES * path.stat().st_size, str(path))
    with path.open("rb") as file:
        header = file.read(128)
        is_version_7_3 = header[124:] in (b"\0\2IM", b"\2\0MI")
        if is_version_7_3:
            hdf5.check_size(path)
            return
        byte_order = {b"IM": "<", b"MI": ">"}.get(header[126:])
        if not byte_order:
            return
        n_bytes = n_values = 0
        while len(tag := file.read(_TAG_BYTES)) == _TAG_BYTES:
            element_type, stored_size = struct.unpack(f"{byte_order}II", tag)
            body = file.read(min(stored_size, path.stat().st_size))
            is_compressed = element_type == _COMPRESSED
            start = _decompress(body, 24) if is_compressed else tag + body[:16]
            _, size, _, _, flags, _ = struct.unpack(f"{byte_order}6I", start)
            n_bytes += size
            memory.require(memory.WORKING_COPIES * n_bytes, str(path))
            if flags & 0xFF in _CONTAINERS:
                element = _decompress(body, _TAG_BYTES + size) if is_compressed else tag + body
                n_values = _count_nested_values(element, byte_order, n_values, path)


def _decompress(compressed: bytes, max_bytes: int) -> bytes:
    return zlib.decompressobj().decompress(compressed, max_bytes)


def _count_nested_values(element: bytes, byte_order: str, n_values: int, path: Path) -> int:
    """Return `n_values` plus the number of cells and structs inside one variable of a MAT file.

    `element` is the variable's uncompressed bytes. A `UserError` is raised as soon as the count or
    the depth of nesting exceeds the limits of `check_nesting`.
    """
    position = 0
    container_ends: list[int] = []  # There is one for each container around `position`.
    while position + _TAG_BYTES <= len(element):
        while container_ends and position >= container_ends[-1]:
            container_ends.pop()
        element_type, size = struct.unpack_from(f"{byte_order}II", element, position)
        position += _TAG_BYTES
        if element_type == _MATRIX and size >= 32:
            flags, _, _, shape_bytes = struct.unpack_from(f"{byte_order}4I", element, position + 8)
            matrix_class = flags & 0xFF
            if matrix_class in _CONTAINERS:
                if matrix_class in (_CELL, _STRUCT, _OBJECT):
                    shape_format = f"{byte_order}{shape_bytes // 4}I"
                    n_values += prod(struct.unpack_from(shape_format, element, position + 24))
                else:
                    n_values += 1
                container_ends.append(position + size)
                check_nesting(len(container_ends), n_values, path)
                continue
        has_data_in_tag = element_type >> 16
        if not has_data_in_tag:
            position += (size + 7) // 8 * 8  # Elements are padded to a multiple of 8 bytes.
    return n_values
