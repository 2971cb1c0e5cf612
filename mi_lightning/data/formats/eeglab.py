"""This module reads EEGLAB's .set files, whose samples are inside them or in a .fdt file."""

from pathlib import Path
from typing import Any

import mne

from mi_lightning.config.data import Files
from mi_lightning.data.formats import mat
from mi_lightning.data.formats.arrays.labels import time_locked_markers
from mi_lightning.data.formats.arrays.roles import as_array, as_texts
from mi_lightning.data.formats.content import Content, Marker
from mi_lightning.data.formats.through_mne import content_of, in_microvolts


def read(path: Path, config: Files) -> list[Content]:
    """Read an EEGLAB data set.

    Args:
        path: The .set file.
        config: The data settings.

    Returns:
        A list with the one recording, which is continuous or cut into epochs.
    """
    mat.check_size(path)
    content = content_of(path, config, _open, in_microvolts)
    if content.signal.ndim == 2:
        return [content]
    if any("/" in marker.text for marker in content.markers):
        # MNE joins the names of all events within an epoch, including the next trial's cue.
        content.markers = _markers_from_event_struct(path, content)
    else:
        content.markers = _with_numbers_from_config(content.markers, config)
    return [content]


def companions(path: Path) -> list[Path]:
    """Return the path of the .fdt file in which a .set file may store its samples."""
    return [path.with_suffix(".fdt")]


def _open(path: Path) -> Any:
    """Open the file as continuous data, or else as epochs."""
    try:
        return mne.io.read_raw_eeglab(path)
    except TypeError:  # MNE raises this if the file holds epochs.
        return mne.read_epochs_eeglab(path)


def _markers_from_event_struct(path: Path, content: Content) -> list[Marker]:
    """Return a marker for each epoch: the event at its time 0 in EEGLAB's `event` struct."""
    stored = mat.variables(path, ["EEG", "event"])
    variables = {name.removeprefix("EEG."): value for name, value in stored.items()}
    labels = as_texts(as_array(variables["event.type"]))
    samples = as_array(variables["event.latency"]).ravel() - 1
    n_trials, _, n_times = content.signal.shape
    cue_sample = -content.start * (content.sfreq or 1)
    return time_locked_markers(labels, samples, (n_trials, n_times), cue_sample)


def _with_numbers_from_config(markers: list[Marker], config: Files) -> list[Marker]:
    """Replace each marker's aliases with the numbers that `data.events` lists for its class.

    The file stores only the names of events, and MNE invents numbers that differ from file to file.
    So markers are matched by name. For example, with `data.events={left:1}`, the marker `left` gets
    the alias "1".
    """
    numbers = {
        label.casefold(): tuple(entry for entry in entries if entry.isdigit())
        for label, entries in (config.events or {}).items()
    }
    return [marker._replace(aliases=numbers.get(marker.text.casefold(), ())) for marker in markers]
