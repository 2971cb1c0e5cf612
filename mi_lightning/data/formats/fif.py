"""This module reads MNE's FIF files, which hold a continuous recording, epochs or events."""

import re
from pathlib import Path
from typing import Any

import mne

from mi_lightning.config.data import Files
from mi_lightning.data.formats.arrays.per_trial import split_by_ids
from mi_lightning.data.formats.content import Content, NotARecording, unreadable_error
from mi_lightning.data.formats.through_mne import content_of, scaling_of_volt_file

# MNE asks for these endings in the names of FIF files that are not recordings.
_NOT_A_RECORDING = re.compile(
    r"[-_](eve|annot|ave|cov|ica|proj|trans|fwd|inv|src|bem)\.fif(\.gz)?$"
)


def read(path: Path, config: Files) -> list[Content]:
    """Read a FIF file of raw data or of epochs.

    Args:
        path: The file, or the first file of a recording that is split over several.
        config: The data settings.

    Returns:
        A list with one continuous recording. For a file of epochs, the list has an item for each
        subject, session and EEG run that the epochs' metadata names.
    """
    content = content_of(path, config, open_file=_open, units=scaling_of_volt_file)
    if content.signal.ndim == 3:
        return split_by_ids(content, {}, path, config)
    return [content]


def companions(path: Path) -> list[Path]:
    """Return the FIF files that may be parts of the same split recording as `path`."""
    stem = re.sub(r"_split-.*", "", path.stem)
    return sorted(other for other in path.parent.glob("*.fif") if other.name.startswith(stem))


def event_lines(path: Path) -> list[str]:
    """Read MNE's `-eve.fif` file at `path`, and return its events as the lines of a CSV file.

    The first line is the header `start,other,label`, for the three columns of MNE's events.
    """
    try:
        events = mne.read_events(path, verbose="ERROR")
    except Exception as error:  # MNE raises many kinds of error for a damaged file.
        raise unreadable_error(path, error) from error
    return ["start,other,label", *(",".join(map(str, event)) for event in events)]


def _open(path: Path) -> Any:
    """Open the file as raw data, or else as epochs."""
    try:
        return mne.io.read_raw_fif(path)
    except ValueError:
        if _NOT_A_RECORDING.search(path.name):
            raise NotARecording(
                f"{path} contains neither a raw recording nor epochs, so it cannot be read as EEG."
            ) from None
        return mne.read_epochs(path, preload=False)
