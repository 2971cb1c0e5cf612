"""Convert MNE's Epochs into a `Recording`, for training on them or decoding them."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from mi_lightning.data.trials import CSD_NOTE, CSD_SCALE, MICROVOLTS, Cue, Recording
from mi_lightning.errors import UserError

log = logging.getLogger(__name__)
ORIGIN = "The Epochs"


def from_epochs(parts: Sequence[Any]) -> Recording:
    """Join one or more `mne.Epochs` into a recording whose trials are already cut.

    Args:
        parts: Epochs that have the same channels. The name of each epoch's event is its class.

    Returns:
        The EEG and EOG channels in microvolts. If no channel has the type `eeg`, those of type
        `csd` (current source density) are used instead.

    Raises:
        UserError: If the parts differ in their channels, or contain no trials or no EEG.
    """
    first = parts[0]
    if any(part.ch_names != first.ch_names for part in parts):
        raise UserError(
            "These mne.Epochs objects differ in their channels, so they cannot be joined. Pass "
            "one Epochs object at a time."
        )
    # The data is read before the events, because reading may drop epochs that are to be rejected.
    x = np.concatenate([part.get_data(verbose="ERROR") for part in parts])
    types = np.array(first.get_channel_types())
    is_eeg, scale = types == "eeg", MICROVOLTS["V"]
    if "csd" in types and not is_eeg.any():
        log.warning(f"{ORIGIN}: {CSD_NOTE}")
        is_eeg, scale = types == "csd", CSD_SCALE
    if not len(x) or not is_eeg.any():
        raise UserError(
            "The Epochs contain no trial, or no channel of type eeg. Check epochs.drop_log and "
            "epochs.get_channel_types()."
        )
    event_names = {code: name for part in parts for name, code in part.event_id.items()}
    event_codes = np.concatenate([part.events[:, 2] for part in parts])
    return Recording(
        origin=ORIGIN,
        signal=x[:, is_eeg] * scale,
        eog=x[:, types == "eog"] * MICROVOLTS["V"] if "eog" in types else None,
        sfreq=float(first.info["sfreq"]),
        channels=tuple(np.array(first.ch_names)[is_eeg].tolist()),
        cues=tuple(Cue(event_names[code]) for code in event_codes),
        start=float(first.tmin),
    )
