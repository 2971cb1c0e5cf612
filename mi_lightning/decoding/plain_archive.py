"""Writes and reads torch's file format without torch, for states of plain values and arrays.

Importing torch takes as long as a dozen classical fits. `torch.load(weights_only=True)` opens these
files, and gives a tensor for each array. They also hold the state's outline as JSON, which torch
ignores, so reading them here unpickles nothing.
"""

import io
import json
import pickle
import sys
import zipfile
from typing import Any

import numpy as np

OUTLINE = "archive/outline.json"
_ARRAY = "__array__"  # the only key of the dict that stands for an array in the outline
_STORAGES = {
    "float64": "DoubleStorage",
    "float32": "FloatStorage",
    "int64": "LongStorage",
    "int32": "IntStorage",
    "uint8": "ByteStorage",
    "bool": "BoolStorage",
}


def can_hold(value: Any) -> bool:
    """Whether `write` takes this value. Tensors, and keys that are not text, need torch."""
    if isinstance(value, dict):
        has_text_keys = all(type(key) is str and key != _ARRAY for key in value)
        return has_text_keys and all(map(can_hold, value.values()))
    if isinstance(value, list | tuple):
        return all(map(can_hold, value))
    if isinstance(value, np.ndarray):
        return value.dtype.name in _STORAGES and value.dtype.isnative
    if isinstance(value, np.generic):
        value = value.item()
    return value is None or type(value) in (bool, int, float, str)


def write(state: dict[str, Any]) -> bytes:
    """The file's content. Tuples become lists, and numpy's scalars become Python's."""
    arrays: list[np.ndarray] = []

    def set_aside(value: np.ndarray | np.generic) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(value)
        return {_ARRAY: [len(arrays) - 1, value.dtype.name, value.shape]}

    outline = json.dumps(state, default=set_aside)
    members = {
        "archive/data.pkl": pickle.PROTO + b"\x02" + _pickled(json.loads(outline)) + pickle.STOP,
        "archive/byteorder": sys.byteorder.encode(),
        "archive/version": b"3\n",
        OUTLINE: outline.encode(),
        **{f"archive/data/{index}": array.tobytes() for index, array in enumerate(arrays)},
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)  # with no date, so that files repeat
    return buffer.getvalue()


def read(archive: zipfile.ZipFile) -> Any:
    """The state in a file that has an `OUTLINE`, with arrays where torch would give tensors."""
    order = {b"little": "<", b"big": ">"}[archive.read("archive/byteorder")]
    unread = set(archive.namelist())

    def restore(value: dict[str, Any]) -> Any:
        if _ARRAY not in value:
            return value
        index, dtype, shape = value[_ARRAY]
        if dtype not in _STORAGES:
            raise ValueError(f"an array has the type {dtype}")
        name = f"archive/data/{index}"
        unread.remove(name)  # each is used once, so a small file cannot fill the memory
        stored = np.frombuffer(archive.read(name), np.dtype(dtype).newbyteorder(order))
        return stored.astype(dtype).reshape(shape)

    return json.loads(archive.read(OUTLINE), object_hook=restore)


def _pickled(value: Any) -> bytes:
    """An outline as pickle's instructions. Python's pickler would have to import torch."""
    if isinstance(value, dict) and _ARRAY in value:
        return _pickled_tensor(*value[_ARRAY])
    if isinstance(value, dict):
        items = b"".join(_pickled(key) + _pickled(item) for key, item in value.items())
        return pickle.EMPTY_DICT + pickle.MARK + items + pickle.SETITEMS
    if isinstance(value, list):
        return pickle.EMPTY_LIST + pickle.MARK + b"".join(map(_pickled, value)) + pickle.APPENDS
    return pickle.dumps(value, protocol=2)[2:-1]  # without the header and the stop


def _pickled_tensor(index: int, dtype: str, shape: list[int]) -> bytes:
    """The call that `torch.save` writes for a contiguous tensor."""
    kind = _named("torch", _STORAGES[dtype])
    place = map(_pickled, [str(index), "cpu", int(np.prod(shape))])
    storage = _tuple(_pickled("storage"), kind, *place) + pickle.BINPERSID
    strides = [int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    offset, needs_gradient = _pickled(0), _pickled(False)
    hooks = _named("collections", "OrderedDict") + pickle.EMPTY_TUPLE + pickle.REDUCE
    layout = _tuple(*map(_pickled, shape)), _tuple(*map(_pickled, strides))
    arguments = _tuple(storage, offset, *layout, needs_gradient, hooks)
    return _named("torch._utils", "_rebuild_tensor_v2") + arguments + pickle.REDUCE


def _named(module: str, name: str) -> bytes:
    return pickle.GLOBAL + f"{module}\n{name}\n".encode()


def _tuple(*items: bytes) -> bytes:
    return pickle.MARK + b"".join(items) + pickle.TUPLE
