"""MNE's Epochs as a Recording."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from mi_lightning.data.trials import CSD_NOTE, CSD_SCALE, MICROVOLTS, Cue, Recording
from mi_lightning.errors import UserError

log = logging.getLogger(__name__)
ORIGIN = "The Epochs"


def from_epochs(parts: Sequence[Any]) -> Recording:
    """Join one or more Epochs that have the same channels. Each event's name is its class."""
    first = parts[0]
    if any(part.ch_names != first.ch_names for part in parts):
        raise UserError("These Epochs differ in their channels. Decode them one at a time.")
    # This comes first, since it may drop epochs that are marked for rejection.
    x = np.concatenate([part.get_data(verbose="ERROR") for part in parts])
    kinds = np.array(first.get_channel_types())
    rows, scale = kinds == "eeg", MICROVOLTS["V"]
    if "csd" in kinds and not rows.any():
        log.warning(f"{ORIGIN}: {CSD_NOTE}")
        rows, scale = kinds == "csd", CSD_SCALE
    if not len(x) or not rows.any():
        raise UserError("The Epochs hold no trial, or no channel of type eeg.")
    names = {number: name for part in parts for name, number in part.event_id.items()}
    return Recording(
        origin=ORIGIN,
        signal=x[:, rows] * scale,
        eog=x[:, kinds == "eog"] * MICROVOLTS["V"] if "eog" in kinds else None,
        sfreq=float(first.info["sfreq"]),
        channels=tuple(np.array(first.ch_names)[rows].tolist()),
        cues=tuple(Cue(names[number]) for part in parts for number in part.events[:, 2]),
        start=float(first.tmin),
    )
