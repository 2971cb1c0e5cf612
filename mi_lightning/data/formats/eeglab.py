"""This module reads EEGLAB's .set files, whose samples are inside them or in a .fdt file."""

from pathlib import Path
from typing import Any

import mne

from mi_lightning.config.data import Files
from mi_lightning.data.formats import mat
from mi_lightning.data.formats.arrays.labels import time_locked_markers
from mi_lightning.data.formats.arrays.roles import as_array, as_texts
from mi_lightning.data.formats.content import Content, Marker
from mi_lightning.data.formats.through_mne import content_of, scaling_of_microvolt_file


def read(path: Path, config: Files) -> list[Content]:
    """Read an EEGLAB data set.

    Args:
        path: The .set file.
        config: The data settings.

    Returns:
        A list with the one recording, which is continuous or cut into epochs.
    """
    mat.check_size(path)
    # MNE reads the file in volts. `units` gives the factors that restore the stored microvolts.
    content = content_of(path, config, open_file=_open, units=scaling_of_microvolt_file)
    is_continuous = content.signal.ndim == 2
    if is_continuous:
        return [content]
    # If an epoch has several events, MNE joins their names with slashes, as in `fixation/left`.
    has_joined_events = any("/" in marker.text for marker in content.markers)
    if has_joined_events:
        # One of them may be the next trial's cue, so the event at time 0 is looked up in the file.
        content.markers = _markers_from_event_struct(path, content)
    else:
        # The names are right, but MNE has invented the events' numeric codes. Use the user's codes.
        content.markers = _with_event_codes_from_config(content.markers, config)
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
    """Read EEGLAB's `event` struct, and return each epoch's event at time 0 as a marker."""
    stored = mat.variables(path, ["EEG", "event"])
    variables = {name.removeprefix("EEG."): value for name, value in stored.items()}
    labels = as_texts(as_array(variables["event.type"]))
    samples = as_array(variables["event.latency"]).ravel() - 1  # MATLAB counts from 1.
    n_trials, _, n_times = content.signal.shape
    seconds_before_cue = -content.trial_start_seconds
    cue_sample = seconds_before_cue * (content.sfreq or 1)
    return time_locked_markers(labels, samples, (n_trials, n_times), cue_sample)


def _with_event_codes_from_config(markers: list[Marker], config: Files) -> list[Marker]:
    """Replace the numeric codes that MNE invents for the markers with those in `data.events`.

    The setting `data.events={left:1}` makes the class `left` from the markers with the code 1. But
    an EEGLAB file stores only event names, and MNE numbers them differently in each file. So this
    function gives the code "1" to the markers called `left`, and to no others. A marker's codes are
    stored in its `aliases`.
    """
    codes_by_name = {
        label.casefold(): tuple(entry for entry in entries if entry.isdigit())
        for label, entries in (config.events or {}).items()
    }
    return [
        marker._replace(aliases=codes_by_name.get(marker.text.casefold(), ())) for marker in markers
    ]
