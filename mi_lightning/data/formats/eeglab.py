"""EEGLAB's .set, continuous or in epochs, with its samples inside or in a .fdt file."""

from pathlib import Path
from typing import Any

import mne

from mi_lightning.config.data import Files
from mi_lightning.data.formats import mat
from mi_lightning.data.formats.arrays.labels import locked_events
from mi_lightning.data.formats.arrays.roles import as_array, texts
from mi_lightning.data.formats.content import Content
from mi_lightning.data.formats.through_mne import content_of, in_microvolts


def read(path: Path, config: Files) -> list[Content]:
    mat.check_size(path)
    content = content_of(path, config, _open, in_microvolts)
    if content.signal.ndim == 2:
        return [content]
    if any("/" in marker.text for marker in content.markers):
        # MNE joins all the events within an epoch, among them the next trial's cue.
        held = {n.removeprefix("EEG."): v for n, v in mat.variables(path, ["EEG", "event"]).items()}
        labels, samples = texts(as_array(held["event.type"])), as_array(held["event.latency"]) - 1
        n_trials, _, n_times = content.signal.shape
        cue = -content.start * (content.sfreq or 1)
        content.markers = locked_events(labels, samples.ravel(), (n_trials, n_times), cue)
    else:
        # The file has no numbers, and MNE's differ from file to file. A class of the marker's own
        # name is still safe to match, whichever number it is given.
        own = {label.casefold(): entries for label, entries in (config.events or {}).items()}
        content.markers = [
            m._replace(aliases=tuple(filter(str.isdigit, own.get(m.text.casefold(), ()))))
            for m in content.markers
        ]
    return [content]


def companions(path: Path) -> list[Path]:
    return [path.with_suffix(".fdt")]


def _open(path: Path) -> Any:
    try:
        return mne.io.read_raw_eeglab(path)
    except TypeError:  # how MNE says that the file holds epochs
        return mne.read_epochs_eeglab(path)
