"""This module reads GDF files, as BioSig and OpenViBE write them."""

from pathlib import Path

import mne

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content
from mi_lightning.data.formats.through_mne import content_of, in_header_units


def read(path: Path, config: Files) -> list[Content]:
    """Read a GDF file. The markers are the codes of its event table.

    Args:
        path: The .gdf file.
        config: The data settings.

    Returns:
        A list with the file's one continuous recording.
    """
    return [content_of(path, config, mne.io.read_raw, in_header_units)]
