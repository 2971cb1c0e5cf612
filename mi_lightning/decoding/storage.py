"""This module saves decoders and checkpoints in versioned files that load without running code."""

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
    """Save a state atomically with torch.

    Args:
        kind: "decoder" or "checkpoint".
        state: Tensors and plain values.
        path: The file to write.
    """
    import torch

    buffer = io.BytesIO()
    torch.save(_versioned(kind, state), buffer)
    write_atomically(path, buffer.getvalue())


def save_arrays(kind: str, state: dict[str, Any], path: Path) -> None:
    """Save a state atomically, without importing torch if the state has no tensors.

    Args:
        kind: "decoder" or "checkpoint".
        state: NumPy arrays, tensors and plain values.
        path: The file to write.
    """
    if plain_archive.can_hold(state):
        write_atomically(path, plain_archive.write(_versioned(kind, state)))
    else:
        save(kind, to_tensors(state), path)


def load(kind: str, path: Path) -> dict[str, Any]:
    """Load a saved state, with its arrays as tensors on the CPU.

    Args:
        kind: The kind of file to expect, "decoder" or "checkpoint".
        path: The file to read.

    Raises:
        UserError: The file is missing, damaged, of another kind, or from a newer release.
    """
    return _load(kind, path, needs_tensors=True)


def load_arrays(kind: str, path: Path) -> dict[str, Any]:
    """Load a saved decoder or checkpoint as a dict, with NumPy arrays in place of tensors.

    `kind` is "decoder" or "checkpoint". A missing, damaged or unsuitable file raises a UserError.

    torch is only imported if torch wrote the file.
    """
    return _load(kind, path, needs_tensors=False)


def _versioned(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    """Return the dict to save, plus its `kind` ("decoder" or "checkpoint") and format version."""
    return {"format": kind, "format_version": FORMAT_VERSIONS[kind], **state}


def _load(kind: str, path: Path, needs_tensors: bool) -> dict[str, Any]:
    """Read a file, and check its size, checksums, kind and version."""
    if not path.is_file():
        raise UserError(f"There is no {kind} file at {path}. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
            memory.require(2 * unpacked, f"Loading {path}", f"Use a smaller {kind}.")
            # torch does not read the checksums, and would load a flipped bit as a weight.
            if archive.testzip():
                raise zipfile.BadZipFile
            # Some files also hold their contents as JSON, which avoids the slow import of torch.
            has_json_copy = plain_archive.OUTLINE in archive.namelist()
            if has_json_copy and not needs_tensors:
                state = plain_archive.read(archive)
            else:
                import torch

                state = {**torch.load(path, map_location="cpu", weights_only=True)}
                state = state if needs_tensors else to_arrays(state)
        found_kind, version = state["format"], int(state["format_version"])
    except UserError:
        raise
    except Exception as error:  # Unpickling can fail in many ways.
        raise DamagedFileError(
            f"{path} is damaged, or is not a mi-lightning {kind}. Check the path, or restore the "
            "file from a copy."
        ) from error
    if found_kind != kind:
        raise UserError(
            f"{path} is a {found_kind}, not a {kind}. Training writes a checkpoint so that it can "
            "resume, and writes a decoder at its end for making predictions. Give the path of a "
            f"{kind}, such as RUN_DIR/folds/FOLD/seed-N/{kind}.pt."
        )
    if version > FORMAT_VERSIONS[kind]:
        raise UserError(
            f"{path} has format version {version}, from a newer release. Upgrade mi-lightning."
        )
    return state


def to_tensors(value: Any) -> Any:
    """Convert the NumPy arrays in a nested value to tensors, and its NumPy scalars to Python's.

    torch's safe loader accepts tensors, but not NumPy's types.
    """
    if isinstance(value, np.ndarray):
        import torch

        return torch.from_numpy(value.copy())
    return value.item() if isinstance(value, np.generic) else _map_items(to_tensors, value)


def to_arrays(value: Any) -> Any:
    """Convert the tensors in a nested value to NumPy arrays."""
    import torch

    return value.numpy() if isinstance(value, torch.Tensor) else _map_items(to_arrays, value)


def _map_items(convert: Any, value: Any) -> Any:
    """Apply `convert` to each item of a dict, list or tuple. Any other value is unchanged."""
    if isinstance(value, dict):
        return {key: convert(item) for key, item in value.items()}
    return [convert(item) for item in value] if isinstance(value, list | tuple) else value
