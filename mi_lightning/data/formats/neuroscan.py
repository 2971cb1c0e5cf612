"""This module reads .cnt files from Neuroscan, and from ANT Neuro if `antio` is installed."""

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

_CHANNEL_COUNT_OFFSET = 370
_HEADER_BYTES = 900
_HEADER_BYTES_PER_CHANNEL = 75


def read(path: Path, config: Files) -> list[Content]:
    """Read a Neuroscan or ANT Neuro file.

    Args:
        path: The .cnt file.
        config: The data settings.

    Returns:
        A list with the file's one continuous recording.
    """
    try:
        return [content_of(path, config, _open, in_microvolts)]
    except RuntimeError as error:
        if "bytes per sample" not in str(error):
            raise
    sample_type = _guess_sample_type(path)
    open_file = partial(mne.io.read_raw_cnt, data_format=sample_type)
    content = content_of(path, config, open_file, in_microvolts)
    content.notes.append(
        "the header gives a wrong number of samples. Judging by their values, they are "
        f"{sample_type}, and they are read as that."
    )
    return [content]


def _open(path: Path) -> Any:
    """Open the file with MNE's reader for its maker, which the first four bytes show."""
    with path.open("rb") as file:
        is_ant = file.read(4) in (b"RIFF", b"RF64")
    if is_ant and not find_spec("antio"):
        raise UserError(f"{path} is an ANT Neuro CNT file. To read it, run: pip install antio")
    return mne.io.read_raw_ant(path) if is_ant else mne.io.read_raw_cnt(path)


def _guess_sample_type(path: Path) -> str:
    """Return "int32" or "int16", judging by the first samples read as pairs of 16-bit numbers.

    The upper half of a 32-bit sample hardly varies. Two 16-bit samples vary about equally.
    """
    n_channels = int(np.fromfile(path, "<u2", 1, offset=_CHANNEL_COUNT_OFFSET)[0])
    data_offset = _HEADER_BYTES + _HEADER_BYTES_PER_CHANNEL * n_channels
    halves = np.fromfile(path, "<i2", 2 * n_channels * 500, offset=data_offset)
    lower_std, upper_std = np.median(halves.reshape(-1, n_channels, 2).std(0), 0)
    return "int32" if lower_std > 8 * upper_std else "int16"
