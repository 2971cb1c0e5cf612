"""EDF, EDF+ and BioSemi's BDF. Markers are annotations, and the codes of a stim channel."""

from pathlib import Path
from typing import Any

import mne

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content
from mi_lightning.data.formats.through_mne import content_of, in_header_units


def read(path: Path, config: Files) -> list[Content]:
    # In BDF the upper bits of the status channel report the amplifier's state.
    code_bits = 0xFFFF if path.suffix.lower() == ".bdf" else -1
    content = content_of(path, config, _open, in_header_units, code_bits)
    with path.open("rb") as file:
        if file.read(197).endswith(b"DF+D"):
            content.notes.append(
                "is marked discontinuous (EDF+D). It is read as one piece, so markers after "
                "a pause may be misplaced."
            )
    return [content]


def _open(path: Path) -> Any:
    try:
        return mne.io.read_raw(path)
    except Exception as error:
        if "latin1" not in str(error):
            raise
        return mne.io.read_raw(path, encoding="latin1")
