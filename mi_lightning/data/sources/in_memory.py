"""Data from a notebook. It becomes a file, so that workers, `--resume` and `audit` can read it."""

import hashlib
import io
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.atomic import write_atomically
from mi_lightning.data.epochs import from_epochs
from mi_lightning.data.formats.arrays.per_trial import METADATA_PREFIX, OWNERS
from mi_lightning.errors import UserError, listing

log = logging.getLogger(__name__)
FOLDER = Path("runs", "data")


def as_overrides(data: Any, overrides: list[str]) -> list[str]:
    """`overrides`, with the keys that load MNE Epochs or a mapping like an NPZ file's."""
    for text in overrides:
        if text.startswith(("data=", "data.path=")) and text != "data=files":
            raise UserError(f"{text} names other data than the argument data=. Give one of them.")
    if not isinstance(data, Mapping) and not hasattr(data, "event_id"):
        raise UserError(
            f"data= takes MNE Epochs, or a dict with X, y and sfreq, not a {type(data).__name__}."
        )
    kind, arrays = ("arrays", data) if isinstance(data, Mapping) else ("epochs", _of_epochs(data))
    buffer = io.BytesIO()
    named: dict[str, Any] = {str(key): _array(key, value) for key, value in arrays.items()}
    np.savez(buffer, **named)
    path = FOLDER / hashlib.sha256(buffer.getbuffer()).hexdigest()[:12] / f"{kind}.npz"
    if not path.exists():
        write_atomically(path, buffer.getvalue())
    return ["data=files", f"data.path={path.absolute()}", *overrides]


def _of_epochs(epochs: Any) -> dict[str, Any]:
    recording = from_epochs([epochs])
    if bad := epochs.info["bads"]:
        log.warning(f"Marked bad, but kept: {listing(bad)}. See data.channels.")
    x, channels = recording.signal, list(recording.channels)
    if recording.eog is not None:
        x = np.concatenate([x, recording.eog], axis=1)
        kinds = zip(epochs.ch_names, epochs.get_channel_types(), strict=True)
        channels += [f"EOG {name}" for name, kind in kinds if kind == "eog"]
    columns = {}
    for title, values in () if epochs.metadata is None else epochs.metadata.items():
        if str(title).lower() in OWNERS:
            columns[str(title).lower()] = values
        else:  # kept apart, so that a column is never taken for the labels or the rate
            columns[f"{METADATA_PREFIX}{title}"] = np.where(
                values.isna(), "", [str(value) for value in values]
            )
    return {
        "X": x,
        "y": [cue.label for cue in recording.cues],
        "unit": "uV",
        "sfreq": recording.sfreq,
        "tmin": recording.start,
        "ch_names": channels,
        **columns,
    }


def _array(key: Any, value: Any) -> np.ndarray:
    """Nothing is pickled, so text that pandas holds as objects becomes plain text."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise UserError(f"data['{key}'] is ragged. Cut its trials to one length.") from None
    if array.dtype == object:
        if not all(isinstance(item, str | int | np.integer) for item in array.flat):
            raise UserError(f"data['{key}'] must hold numbers or text, with none missing.")
        return array.astype(str)
    return array
