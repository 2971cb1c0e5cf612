"""Write the EEG that a user passes to `mi.run(data=...)` to a file, which is loaded like any other.

A file is needed because workers, `--resume` and `audit` read the data again in other processes.
"""

import hashlib
import io
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.atomic import write_atomically
from mi_lightning.data.epochs import from_epochs
from mi_lightning.data.formats.arrays.per_trial import ID_FIELDS, METADATA_PREFIX
from mi_lightning.errors import UserError, format_list

log = logging.getLogger(__name__)
FOLDER = Path("runs", "data")


def as_overrides(data: Any, overrides: list[str]) -> list[str]:
    """Save data as an NPZ file under `runs/data`, and return the overrides that load it.

    The file's folder is named after a hash of its content, so the same data is saved only once.

    Args:
        data: MNE Epochs, or a mapping with the keys of an NPZ file, such as `X`, `y` and `sfreq`.
        overrides: The user's other overrides.

    Returns:
        `data=files` and `data.path=...`, followed by `overrides`.

    Raises:
        UserError: If `overrides` also chooses the data, or if `data` cannot be saved as plain
            arrays.
    """
    for override in overrides:
        if override.startswith(("data=", "data.path=")) and override != "data=files":
            raise UserError(
                "The data is chosen twice: you passed EEG in the function's `data` argument, and "
                f"you also gave the setting {override}. Give one of them, not both."
            )
    if isinstance(data, Mapping):
        file_name, variables = "arrays.npz", data
    elif hasattr(data, "event_id"):
        file_name, variables = "epochs.npz", _variables_from_epochs(data)
    else:
        raise UserError(
            "The argument data= must be MNE Epochs, or a dict with X, y and sfreq, not a "
            f"{type(data).__name__}."
        )
    arrays: dict[str, Any] = {}
    for key, value in variables.items():
        arrays[str(key)] = _as_plain_array(key, value)
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    path = FOLDER / hashlib.sha256(buffer.getbuffer()).hexdigest()[:12] / file_name
    if not path.exists():
        write_atomically(path, buffer.getvalue())
    return ["data=files", f"data.path={path.absolute()}", *overrides]


def _variables_from_epochs(epochs: Any) -> dict[str, Any]:
    """Return the variables of an NPZ file with the Epochs' EEG, EOG, labels and metadata."""
    recording = from_epochs([epochs])
    bad_channels = epochs.info["bads"]
    if bad_channels:
        log.warning(
            "These channels are marked as bad in the Epochs, but are still used: "
            f"{format_list(bad_channels)}. To exclude them, list the other channels in "
            "data.channels."
        )
    x, channels = recording.signal, list(recording.channels)
    if recording.eog is not None:
        x = np.concatenate([x, recording.eog], axis=1)
        for name, kind in zip(epochs.ch_names, epochs.get_channel_types(), strict=True):
            if kind == "eog":  # The file stores no channel types, so the name must show the type.
                channels.append(f"EOG {name}")
    variables = {
        "X": x,
        "y": [cue.label for cue in recording.cues],
        "unit": "uV",
        "sfreq": recording.sfreq,
        "tmin": recording.start,
        "ch_names": channels,
    }
    if epochs.metadata is not None:
        variables |= _variables_from_metadata(epochs.metadata)
    return variables


def _variables_from_metadata(metadata: pd.DataFrame) -> dict[str, Any]:
    """Return a variable for each column of the Epochs' metadata.

    Columns such as `subject` and `session` keep their names. The others become text and get a
    prefix, so that none is mistaken for the labels or the sampling rate.
    """
    variables = {}
    for title, values in metadata.items():
        if str(title).lower() in ID_FIELDS:
            variables[str(title).lower()] = values
        else:
            texts = [str(value) for value in values]
            variables[f"{METADATA_PREFIX}{title}"] = np.where(values.isna(), "", texts)
    return variables


def _as_plain_array(key: Any, value: Any) -> np.ndarray:
    """Convert `data[key]` to an array that needs no pickle. Object arrays become text."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise UserError(
            f"data['{key}'] is ragged, which means that its trials differ in shape. Cut all "
            "trials to the same length."
        ) from None
    if array.dtype == object:
        if not all(isinstance(item, str | int | np.integer) for item in array.flat):
            raise UserError(f"data['{key}'] must hold numbers or text, with none missing.")
        return array.astype(str)
    return array
