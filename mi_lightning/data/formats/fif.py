"""MNE's FIF: a continuous recording, which may be split over several files, or epochs."""

import re
from pathlib import Path
from typing import Any

import mne

from mi_lightning.config.data import Files
from mi_lightning.data.formats.arrays.per_trial import divide
from mi_lightning.data.formats.content import Content, NotARecording, unreadable
from mi_lightning.data.formats.through_mne import content_of, in_volts

# The endings that MNE asks for in the names of its other files.
_OTHER_KIND = re.compile(r"[-_](eve|annot|ave|cov|ica|proj|trans|fwd|inv|src|bem)\.fif(\.gz)?$")


def read(path: Path, config: Files) -> list[Content]:
    content = content_of(path, config, _open, in_volts)
    return divide(content, {}, path, config) if content.signal.ndim == 3 else [content]


def companions(path: Path) -> list[Path]:
    stem = re.sub(r"_split-.*", "", path.stem)
    return sorted(p for p in path.parent.glob("*.fif") if p.name.startswith(stem))


def event_lines(path: Path) -> list[str]:
    """The events of an `-eve.fif` file, as the lines of a table with MNE's three columns."""
    try:
        events = mne.read_events(path, verbose="ERROR")
    except Exception as error:  # MNE has many ways to say that a file is damaged
        raise unreadable(path, error) from error
    return ["start,other,label", *(",".join(map(str, event)) for event in events)]


def _open(path: Path) -> Any:
    try:
        return mne.io.read_raw_fif(path)
    except ValueError:
        if _OTHER_KIND.search(path.name):
            raise NotARecording(f"{path} holds neither a raw recording nor epochs.") from None
        return mne.read_epochs(path, preload=False)
