"""Files that are written without torch must hold, for torch, what its own files do."""

import json
import zipfile

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from mi_lightning.decoding import plain_archive, storage
from mi_lightning.errors import DamagedFileError

ARRAYS = arrays.arrays(
    st.sampled_from(["float64", "float32", "int64", "int32", "uint8", "bool"]),
    arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | ARRAYS.map(np.transpose),
    lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(st.text(), inner),
    max_leaves=6,
)


def described(value):
    if isinstance(value, np.ndarray):
        return value.dtype.name, value.shape, value.tobytes()
    if isinstance(value, dict):
        return {key: described(item) for key, item in value.items()}
    return list(map(described, value)) if isinstance(value, list) else repr(value)


@given(VALUES)
def test_torch_and_our_reader_find_what_torch_would_have_saved(tmp_path_factory, value):
    ours, theirs = (tmp_path_factory.getbasetemp() / name for name in ("ours.pt", "theirs.pt"))
    state = {"value": value, "scalars": [np.float32(0.1), np.float64(0.1), np.int64(2), np.True_]}
    storage.save_arrays("decoder", state, ours)
    storage.save("decoder", storage.to_tensors(state), theirs)
    expected = described(storage.load_arrays("decoder", theirs))
    with zipfile.ZipFile(ours) as archive:
        assert described(plain_archive.read(archive)) == expected
    assert described(storage.to_arrays(torch.load(ours, weights_only=True))) == expected


@pytest.mark.parametrize("value", [{1: "a"}, {"__array__": 1}, np.ones(2, np.complex64)])
def test_what_an_outline_cannot_hold_is_left_to_torch(tmp_path, value):
    storage.save_arrays("decoder", {"value": value}, tmp_path / "a.pt")
    assert described(storage.load_arrays("decoder", tmp_path / "a.pt")["value"]) == described(value)


@pytest.mark.parametrize(
    "entries", [[[0, "object", [2]]], [[0, "float64", [3]]], [[0, "float64", [2]]] * 2]
)
def test_an_outline_that_does_not_fit_its_arrays_is_refused(tmp_path, entries):
    outline = {"format": "decoder", "format_version": 3, "x": [{"__array__": e} for e in entries]}
    with zipfile.ZipFile(tmp_path / "a.pt", "w") as archive:
        archive.writestr(plain_archive.OUTLINE, json.dumps(outline))
        archive.writestr("archive/byteorder", "little")
        archive.writestr("archive/data/0", bytes(16))
    with pytest.raises(DamagedFileError):
        storage.load_arrays("decoder", tmp_path / "a.pt")
