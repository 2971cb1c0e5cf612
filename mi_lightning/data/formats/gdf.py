"""This module reads GDF files, as BioSig and OpenViBE write them."""

from pathlib import Path

import mne

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content
from mi_lightning.data.formats.through_mne import content_of, scaling_from_header


def read(path: Path, config: Files) -> list[Content]:
    """Read a GDF file. The markers are the codes of its event table.

    Args:
        path: The .gdf file.
        config: The data settings.

    Returns:
        A list with the file's one continuous recording.
    """
    # The header states each channel's unit. `scaling_from_header` is the function that reads it.
    return [content_of(path, config, open_file=mne.io.read_raw, units=scaling_from_header)]
