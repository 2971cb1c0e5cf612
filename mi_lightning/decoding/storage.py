"""Saves plain values and arrays in a versioned file that loads without running any code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.atomic import write_atomically
from mi_lightning.data import memory
from mi_lightning.decoding import plain_archive
from mi_lightning.errors import DamagedFileError, UserError

FORMAT_VERSIONS = {"decoder": 3, "checkpoint": 2}


def save(kind: str, state: dict[str, Any], path: Path) -> None:
    """Save a state of tensors and plain values as it is."""
    import torch

    buffer = io.BytesIO()
    torch.save(_versioned(kind, state), buffer)
    write_atomically(path, buffer.getvalue())


def save_arrays(kind: str, state: dict[str, Any], path: Path) -> None:
    """Save a state that may hold numpy's arrays. Only one that also has tensors needs torch."""
    if plain_archive.can_hold(state):
        write_atomically(path, plain_archive.write(_versioned(kind, state)))
    else:
        save(kind, to_tensors(state), path)


def load(kind: str, path: Path) -> dict[str, Any]:
    """The stored state, with tensors."""
    return _load(kind, path, needs_tensors=True)


def load_arrays(kind: str, path: Path) -> dict[str, Any]:
    """The stored state, with numpy's arrays. Only a file that torch wrote needs torch."""
    return _load(kind, path, needs_tensors=False)


def _versioned(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    return {"format": kind, "format_version": FORMAT_VERSIONS[kind], **state}


def _load(kind: str, path: Path, needs_tensors: bool) -> dict[str, Any]:
    if not path.is_file():
        raise UserError(f"There is no {kind} file at {path}.")
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
            memory.require(2 * unpacked, f"Loading {path}", f"Use a smaller {kind}.")
            # torch does not read the checksums, and would load a flipped bit as a weight.
            if archive.testzip():
                raise zipfile.BadZipFile
            if plain_archive.OUTLINE in archive.namelist() and not needs_tensors:
                state = plain_archive.read(archive)
            else:
                import torch

                state = {**torch.load(path, map_location="cpu", weights_only=True)}
                state = state if needs_tensors else to_arrays(state)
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
        import torch

        return torch.from_numpy(value.copy())
    return value.item() if isinstance(value, np.generic) else _each(to_tensors, value)


def to_arrays(value: Any) -> Any:
    import torch

    return value.numpy() if isinstance(value, torch.Tensor) else _each(to_arrays, value)


def _each(convert: Any, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: convert(item) for key, item in value.items()}
    return [convert(item) for item in value] if isinstance(value, list | tuple) else value
