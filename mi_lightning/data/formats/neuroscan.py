"""This module reads .cnt files from Neuroscan, and from ANT Neuro if `antio` is installed."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import mne
import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content
from mi_lightning.data.formats.through_mne import content_of, scaling_of_microvolt_file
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
        return [content_of(path, config, open_file=_open, units=scaling_of_microvolt_file)]
    except RuntimeError as error:
        if "bytes per sample" not in str(error):
            raise
    sample_type = _guess_sample_type(path)
    open_file = partial(mne.io.read_raw_cnt, data_format=sample_type)
    content = content_of(path, config, open_file=open_file, units=scaling_of_microvolt_file)
    content.notes.append(
        "the header has a wrong number of samples, so it does not show whether the values are "
        f"stored as int16 or int32. They look like {sample_type}, so they are read as "
        f"{sample_type}. Check that the signal looks like EEG."
    )
    return [content]


def _open(path: Path) -> Any:
    """Open the file with MNE. Its first four bytes show whether it is ANT Neuro or Neuroscan."""
    with path.open("rb") as file:
        is_ant = file.read(4) in (b"RIFF", b"RF64")
    if is_ant and not find_spec("antio"):
        raise UserError(f"{path} is an ANT Neuro CNT file. To read it, run: pip install antio")
    return mne.io.read_raw_ant(path) if is_ant else mne.io.read_raw_cnt(path)


def _guess_sample_type(path: Path) -> str:
    """Guess whether the file stores its samples as "int32" or as "int16".

    The first samples are read as pairs of 16-bit numbers. If a pair is one 32-bit sample, its upper
    half hardly varies. If a pair is two 16-bit samples, both halves vary about equally.
    """
    n_channels = int(np.fromfile(path, "<u2", 1, offset=_CHANNEL_COUNT_OFFSET)[0])
    data_offset = _HEADER_BYTES + _HEADER_BYTES_PER_CHANNEL * n_channels
    halves = np.fromfile(path, "<i2", 2 * n_channels * 500, offset=data_offset)
    lower_std, upper_std = np.median(halves.reshape(-1, n_channels, 2).std(0), 0)
    return "int32" if lower_std > 8 * upper_std else "int16"
