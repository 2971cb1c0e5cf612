"""EEGLAB's .set, continuous or in epochs, with its samples inside or in a .fdt file."""

from pathlib import Path
from typing import Any

import mne

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content
from mi_lightning.data.formats.through_mne import content_of, in_microvolts


def read(path: Path, config: Files) -> list[Content]:
    return [content_of(path, config, _open, in_microvolts)]


def companions(path: Path) -> list[Path]:
    return [path.with_suffix(".fdt")]


def _open(path: Path) -> Any:
    try:
        return mne.io.read_raw_eeglab(path)
    except TypeError:  # how MNE says that the file holds epochs
        return mne.read_epochs_eeglab(path)
