"""Neuroscan's .cnt, and ANT Neuro's, which has the same ending and needs the package antio."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import mne
import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content
from mi_lightning.data.formats.through_mne import content_of, in_microvolts
from mi_lightning.errors import UserError


def read(path: Path, config: Files) -> list[Content]:
    try:
        return [content_of(path, config, _open, in_microvolts)]
    except RuntimeError as error:
        if "bytes per sample" not in str(error):
            raise
    width = _sample_width(path)
    content = content_of(
        path, config, partial(mne.io.read_raw_cnt, data_format=width), in_microvolts
    )
    content.notes.append(f"its header miscounts the samples. By their values, they are {width}.")
    return [content]


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        is_ant = file.read(4) in (b"RIFF", b"RF64")
    if is_ant and not find_spec("antio"):
        raise UserError(f"{path} is ANT Neuro's CNT. To read it: pip install antio")
    return mne.io.read_raw_ant(path) if is_ant else mne.io.read_raw_cnt(path)


def _sample_width(path: Path) -> str:
    """The upper halves of 32-bit samples hardly move, where 16-bit channels move alike."""
    n_channels = int(np.fromfile(path, "<u2", 1, offset=370)[0])
    halves = np.fromfile(path, "<i2", 2 * n_channels * 500, offset=900 + 75 * n_channels)
    moves = halves.reshape(-1, n_channels, 2).std(0)
    lower, upper = np.median(moves, 0)
    return "int32" if lower > 8 * upper else "int16"
