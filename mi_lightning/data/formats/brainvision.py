"""BrainVision: a .vhdr header, which names a file of samples and one of markers."""

import re
from pathlib import Path
from typing import Any

import mne
import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content, microvolts_in
from mi_lightning.data.formats.through_mne import Units, content_of
from mi_lightning.data.names import channel_key


def read(path: Path, config: Files) -> list[Content]:
    content = content_of(path, config, mne.io.read_raw, _units)
    # MNE gives the type misc to an electrode that has no coordinates.
    kinds, asked = content.kinds or [], {*map(channel_key, config.channels or ())}
    content.kinds = [
        "eeg" if kind == "misc" and ("eeg" not in kinds or channel_key(name) in asked) else kind
        for name, kind in zip(content.channels or [], kinds, strict=True)
    ]
    return [content]


def _units(raw: Any) -> Units:
    """MNE scales only voltages, so a trigger channel's codes are as stored."""
    spelt = [microvolts_in(raw._orig_units.get(name)) for name in raw.ch_names]
    return np.where(np.isnan(spelt), 1, 1e-6), 1.0


def companions(path: Path) -> list[Path]:
    try:
        header = path.read_text("utf-8")
    except UnicodeDecodeError:  # the format's other code page
        header = path.read_text("cp1252", "replace")
    except OSError:  # reading it will say what is wrong
        return []
    named = re.findall(r"(?im)^(?:Data|Marker)File=(.+)$", header)
    return [path.parent / name.strip() for name in named]
