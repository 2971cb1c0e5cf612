"""This module reads BrainVision recordings: a .vhdr header, a data file and a marker file."""

import re
from pathlib import Path
from typing import Any

import mne
import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content, microvolts_in
from mi_lightning.data.formats.through_mne import Scaling, content_of
from mi_lightning.data.names import channel_key


def read(path: Path, config: Files) -> list[Content]:
    """Read a BrainVision recording.

    Args:
        path: The .vhdr file.
        config: The data settings.

    Returns:
        A list with the one continuous recording.
    """
    content = content_of(path, config, open_file=mne.io.read_raw, units=_scaling)
    # MNE gives the type misc to an electrode that has no coordinates. Such a channel counts as
    # EEG if the user asked for it, or if the file has no other EEG.
    types = content.channel_types or []
    requested = {channel_key(name) for name in config.channels or ()}
    has_eeg = "eeg" in types
    for row, name in enumerate(content.channels or []):
        if types[row] == "misc" and (not has_eeg or channel_key(name) in requested):
            types[row] = "eeg"
    return [content]


def _scaling(raw: Any) -> Scaling:
    """Return the factors that convert MNE's values of a BrainVision file to microvolts.

    MNE returns every voltage in volts, whatever unit the file stores. So dividing by `mne_gain`,
    which is 1e-6, gives microvolts. No further factor is needed, so `microvolts_per_unit` is 1. MNE
    does not scale other channels, such as triggers.
    """
    # `microvolts_in` gives NaN for a unit that is not a voltage.
    unit_factors = [microvolts_in(raw._orig_units.get(name)) for name in raw.ch_names]
    is_voltage = ~np.isnan(unit_factors)
    return Scaling(mne_gain=np.where(is_voltage, 1e-6, 1), microvolts_per_unit=1.0)


def companions(path: Path) -> list[Path]:
    """Return the data file and the marker file that are listed in the .vhdr header at `path`."""
    try:
        header = path.read_text("utf-8")
    except UnicodeDecodeError:  # The format also allows Windows-1252.
        header = path.read_text("cp1252", "replace")
    except OSError:  # `read` reports the problem later.
        return []
    names = re.findall(r"(?im)^(?:Data|Marker)File=(.+)$", header)
    return [path.parent / name.strip() for name in names]
