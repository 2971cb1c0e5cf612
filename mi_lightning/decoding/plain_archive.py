"""This module writes and reads plain values and arrays in `torch.save`'s format, without torch.

torch is avoided because importing it takes as long as a dozen classical fits.
`torch.load(weights_only=True)` opens these files, and gives a tensor for each array. The files also
hold an outline: the same state as JSON, with a reference in place of each array. torch ignores the
outline. This module reads only the outline and the arrays, so it unpickles nothing.
"""

import io
import json
import pickle
import sys
import zipfile
from typing import Any

import numpy as np

OUTLINE = "archive/outline.json"
_ARRAY = "__array__"  # In the outline, an array is a dict with only this key.
_STORAGES = {
    "float64": "DoubleStorage",
    "float32": "FloatStorage",
    "int64": "LongStorage",
    "int32": "IntStorage",
    "uint8": "ByteStorage",
    "bool": "BoolStorage",
}


def can_hold(value: Any) -> bool:
    """Return whether `value` can be saved to a file without torch.

    For example, a tensor cannot, and neither can a dict with keys that are not strings.
    """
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
    """Return the contents of a zip file that holds `state`.

    The state is stored twice: as a pickle for `torch.load`, and as JSON for `read`, which needs no
    torch. Both refer to the same arrays, each of which is a separate member of the zip file.

    Args:
        state: Plain values and NumPy arrays, which `can_hold` must accept. Tuples become lists,
            and NumPy's scalars become Python's.
    """
    arrays: list[np.ndarray] = []

    def replace_array(value: np.ndarray | np.generic) -> Any:
        """Collect an array, and return the reference that takes its place in the JSON text."""
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(value)
        return {_ARRAY: [len(arrays) - 1, value.dtype.name, value.shape]}

    json_text = json.dumps(state, default=replace_array)
    pickle_header = pickle.PROTO + b"\x02"  # torch.save uses version 2 of the pickle format.
    pickled = pickle_header + _pickle_value(json.loads(json_text)) + pickle.STOP
    members = {
        "archive/data.pkl": pickled,
        "archive/byteorder": sys.byteorder.encode(),
        "archive/version": b"3\n",
        OUTLINE: json_text.encode(),
        **{f"archive/data/{index}": array.tobytes() for index, array in enumerate(arrays)},
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            # A bare ZipInfo has a fixed date, so the same state always gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()


def read(archive: zipfile.ZipFile) -> Any:
    """Return the values and NumPy arrays that `write` saved in a zip archive.

    Besides torch's pickle, the archive has an outline: the same values as JSON, with a reference
    in place of each array. Each array is a separate file in the archive. The pickle is not read.
    """
    order = {b"little": "<", b"big": ">"}[archive.read("archive/byteorder")]
    unread = set(archive.namelist())

    def restore_array(value: dict[str, Any]) -> Any:
        """Return the array for a reference in the JSON text. Other dicts are unchanged."""
        if _ARRAY not in value:
            return value
        index, dtype, shape = value[_ARRAY]
        if dtype not in _STORAGES:
            raise ValueError(
                f"This file is damaged: an array in it has the dtype '{dtype}', which mi-lightning "
                "never writes."
            )
        name = f"archive/data/{index}"
        # This raises at a second reference to the same array. Otherwise, a small file with many
        # such references could fill the memory.
        unread.remove(name)
        stored = np.frombuffer(archive.read(name), np.dtype(dtype).newbyteorder(order))
        return stored.astype(dtype).reshape(shape)

    return json.loads(archive.read(OUTLINE), object_hook=restore_array)


def _pickle_value(value: Any) -> bytes:
    """Return the bytes that stand for a JSON value in a pickle file.

    A dict `{_ARRAY: [index, dtype, shape]}` stands for an array, and is written as a tensor. The
    bytes are put together by hand, because Python's own pickler would have to import torch.

    A pickle is a list of instructions. For example, EMPTY_LIST, MARK, the items and APPENDS mean
    "make a list, and append everything after the mark".
    """
    if isinstance(value, dict) and _ARRAY in value:
        return _pickle_tensor(*value[_ARRAY])
    if isinstance(value, dict):
        items = b"".join(_pickle_value(key) + _pickle_value(item) for key, item in value.items())
        return pickle.EMPTY_DICT + pickle.MARK + items + pickle.SETITEMS
    if isinstance(value, list):
        items = b"".join(map(_pickle_value, value))
        return pickle.EMPTY_LIST + pickle.MARK + items + pickle.APPENDS
    return pickle.dumps(value, protocol=2)[2:-1]  # The slice drops the start and end markers.


def _pickle_tensor(index: int, dtype: str, shape: list[int]) -> bytes:
    """Return the bytes that `torch.save` writes into its pickle for a contiguous tensor.

    They tell the loader to call `torch._utils._rebuild_tensor_v2`. The tensor's values are not
    included. They are in the archive's data file with the number `index`.
    """
    storage_id = _pickle_tuple(
        _pickle_value("storage"),
        _pickle_global("torch", _STORAGES[dtype]),
        _pickle_value(str(index)),
        _pickle_value("cpu"),
        _pickle_value(int(np.prod(shape))),
    )
    storage = storage_id + pickle.BINPERSID  # This means "fetch the data that has this ID".
    offset = _pickle_value(0)
    size = _pickle_tuple(*map(_pickle_value, shape))
    stride_by_axis = [int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    strides = _pickle_tuple(*map(_pickle_value, stride_by_axis))
    requires_grad = _pickle_value(False)
    no_hooks = _pickle_call("collections", "OrderedDict", pickle.EMPTY_TUPLE)
    arguments = _pickle_tuple(storage, offset, size, strides, requires_grad, no_hooks)
    return _pickle_call("torch._utils", "_rebuild_tensor_v2", arguments)


def _pickle_call(module: str, name: str, arguments: bytes) -> bytes:
    """Return the bytes that make `pickle.load` compute `module.name(*arguments)`.

    `arguments` is a tuple that is already pickled. In pickle's format, a call is the function, then
    its arguments, and then the byte `REDUCE`, which means "call it now".
    """
    return _pickle_global(module, name) + arguments + pickle.REDUCE


def _pickle_global(module: str, name: str) -> bytes:
    """Return the pickle bytes that refer to the class or function `module.name`."""
    return pickle.GLOBAL + f"{module}\n{name}\n".encode()


def _pickle_tuple(*items: bytes) -> bytes:
    """Return the pickle bytes for a tuple of items that are already pickled."""
    return pickle.MARK + b"".join(items) + pickle.TUPLE
