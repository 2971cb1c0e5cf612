"""Saves plain values and arrays in a versioned file that loads without running any code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mi_lightning.atomic import write_atomically
from mi_lightning.data import memory
from mi_lightning.errors import DamagedFileError, UserError

FORMAT_VERSIONS = {"decoder": 3, "checkpoint": 2}


def save(kind: str, state: dict[str, Any], path: Path) -> None:
    buffer = io.BytesIO()
    torch.save({"format": kind, "format_version": FORMAT_VERSIONS[kind], **state}, buffer)
    write_atomically(path, buffer.getvalue())


def load(kind: str, path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise UserError(f"There is no {kind} file at {path}.")
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
            memory.require(2 * unpacked, f"Loading {path}", f"Use a smaller {kind}.")
            # torch does not read the checksums, and would load a flipped bit as a weight.
            if archive.testzip():
                raise zipfile.BadZipFile
        state = {**torch.load(path, map_location="cpu", weights_only=True)}
        found, version = state["format"], int(state["format_version"])
    except UserError:
        raise
    except Exception as error:  # unpickling fails in many ways
        raise DamagedFileError(f"{path} is damaged, or is not a mi-lightning {kind}.") from error
    if found != kind:
        raise UserError(f"{path} is a {found}, not a {kind}.")
    if version > FORMAT_VERSIONS[kind]:
        raise UserError(
            f"{path} has format version {version}, from a newer release. Upgrade mi-lightning."
        )
    return state


def to_tensors(value: Any) -> Any:
    """torch's safe loader takes tensors, but not numpy's arrays or scalars."""
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    return value.item() if isinstance(value, np.generic) else _each(to_tensors, value)


def to_arrays(value: Any) -> Any:
    return value.numpy() if isinstance(value, torch.Tensor) else _each(to_arrays, value)


def _each(convert: Any, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: convert(item) for key, item in value.items()}
    return [convert(item) for item in value] if isinstance(value, list | tuple) else value
