"""MNE's FIF: a continuous recording, which may be split over several files, or epochs."""

import re
from pathlib import Path
from typing import Any

import mne

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content
from mi_lightning.data.formats.through_mne import content_of, in_volts


def read(path: Path, config: Files) -> list[Content]:
    return [content_of(path, config, _open, in_volts)]


def companions(path: Path) -> list[Path]:
    stem = re.sub(r"_split-.*", "", path.stem)
    return sorted(p for p in path.parent.glob("*.fif") if p.name.startswith(stem))


def _open(path: Path) -> Any:
    try:
        return mne.io.read_raw_fif(path)
    except ValueError:
        return mne.read_epochs(path, preload=False)
