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
# After its own tag, a matrix has a tag and 8 bytes of flags, and then a tag and its shape.
_FLAGS_OFFSET, _SHAPE_OFFSET = 8, 24
_MIN_MATRIX_BYTES = 32  # A matrix needs this many bytes for its flags and its shape.
_CLASS_MASK = 0xFF  # The lowest byte of the flags is the class of the matrix.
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
        # The last 4 bytes of the header are the version (2 bytes) and the byte order (2 bytes).
        header = file.read(128)
        is_version_7_3 = header[124:] in (b"\0\2IM", b"\2\0MI")
        if is_version_7_3:
            hdf5.check_size(path)
            return
        byte_order = {b"IM": "<", b"MI": ">"}.get(header[126:])
        if not byte_order:  # The file is not in version 5, so it has no elements to check.
            return
        n_bytes = n_values = 0
        while len(tag := file.read(_TAG_BYTES)) == _TAG_BYTES:
            element_type, stored_size = struct.unpack(f"{byte_order}II", tag)
            body = file.read(min(stored_size, path.stat().st_size))
            is_compressed = element_type == _COMPRESSED
            size, matrix_class = _matrix_size_and_class(tag, body, is_compressed, byte_order)
            n_bytes += size
            memory.require(memory.WORKING_COPIES * n_bytes, str(path))
            if matrix_class in _CONTAINERS:  # It is a cell array, a struct or the like.
                variable = _decompress(body, _TAG_BYTES + size) if is_compressed else tag + body
                n_values = _count_nested_values(variable, byte_order, n_values, path)


def _matrix_size_and_class(
    tag: bytes, body: bytes, is_compressed: bool, byte_order: str
) -> tuple[int, int]:
    """Return a MAT variable's uncompressed size in bytes, and its class, such as `_STRUCT`.

    Only the start of the variable is decompressed. `tag` and `body` are its stored bytes.
    """
    # A matrix starts with six 4-byte numbers. The second is its size, and the fifth is its flags.
    n_bytes = 6 * 4
    start = _decompress(body, n_bytes) if is_compressed else tag + body[: n_bytes - _TAG_BYTES]
    _, size, _, _, flags, _ = struct.unpack(f"{byte_order}6I", start)
    return size, flags & _CLASS_MASK


def _decompress(compressed: bytes, max_bytes: int) -> bytes:
    return zlib.decompressobj().decompress(compressed, max_bytes)


def _count_nested_values(variable: bytes, byte_order: str, n_values: int, path: Path) -> int:
    """Return `n_values` plus the number of cells and structs inside one variable of a MAT file.

    `variable` is the uncompressed bytes. They are a series of elements, which may contain further
    elements. Each starts with a tag: 8 bytes that give its type and its size.

    A `UserError` is raised as soon as the count or the depth of nesting exceeds the limits of
    `check_nesting`.
    """
    position = 0
    container_ends: list[int] = []  # There is one for each container around `position`.
    while position + _TAG_BYTES <= len(variable):
        while container_ends and position >= container_ends[-1]:
            container_ends.pop()
        element_type, size = struct.unpack_from(f"{byte_order}II", variable, position)
        position += _TAG_BYTES
        if element_type == _MATRIX and size >= _MIN_MATRIX_BYTES:
            flags, _unused, _shape_type, shape_bytes = struct.unpack_from(
                f"{byte_order}4I", variable, position + _FLAGS_OFFSET
            )
            matrix_class = flags & _CLASS_MASK
            if matrix_class in _CONTAINERS:
                if matrix_class in (_CELL, _STRUCT, _OBJECT):  # These are arrays of values.
                    n_axes = shape_bytes // 4
                    shape_format = f"{byte_order}{n_axes}I"
                    shape = struct.unpack_from(shape_format, variable, position + _SHAPE_OFFSET)
                    n_values += prod(shape)
                else:  # Any other container, such as a function handle, counts as one value.
                    n_values += 1
                container_ends.append(position + size)
                check_nesting(len(container_ends), n_values, path)
                continue  # Go on inside the container, instead of skipping it.
        # Data of up to 4 bytes can be packed into the tag itself, so nothing follows to skip. The
        # format shows this by a value other than 0 in the upper 16 bits of the type.
        upper_16_bits = element_type >> 16
        has_data_in_tag = upper_16_bits != 0
        if not has_data_in_tag:
            position += (size + 7) // 8 * 8  # Elements are padded to a multiple of 8 bytes.
    return n_values
