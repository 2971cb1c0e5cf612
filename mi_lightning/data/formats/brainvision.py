"""BrainVision: a .vhdr header, which names a file of samples and one of markers."""

import re
from pathlib import Path

import mne

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content
from mi_lightning.data.formats.through_mne import content_of, in_microvolts


def read(path: Path, config: Files) -> list[Content]:
    return [content_of(path, config, mne.io.read_raw, in_microvolts)]


def companions(path: Path) -> list[Path]:
    try:
        header = path.read_text("utf-8")
    except UnicodeDecodeError:  # the format's other code page
        header = path.read_text("cp1252", "replace")
    except OSError:  # reading it will say what is wrong
        return []
    named = re.findall(r"(?im)^(?:Data|Marker)File=(.+)$", header)
    return [path.parent / name.strip() for name in named]
