"""Neuroscan's .cnt, and ANT Neuro's, which has the same ending and needs the package antio."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import mne

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content
from mi_lightning.data.formats.through_mne import content_of, in_microvolts
from mi_lightning.errors import UserError


def read(path: Path, config: Files) -> list[Content]:
    return [content_of(path, config, _open, in_microvolts)]


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        is_ant = file.read(4) in (b"RIFF", b"RF64")
    if is_ant and not find_spec("antio"):
        raise UserError(f"{path} is ANT Neuro's CNT. To read it: pip install antio")
    return mne.io.read_raw_ant(path) if is_ant else mne.io.read_raw_cnt(path)
