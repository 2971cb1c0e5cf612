"""GDF, as BioSig and OpenViBE write it. Markers are the codes of its event table."""

from pathlib import Path

import mne

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content
from mi_lightning.data.formats.through_mne import content_of, in_header_units


def read(path: Path, config: Files) -> list[Content]:
    return [content_of(path, config, mne.io.read_raw, in_header_units)]
