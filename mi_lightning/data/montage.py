"""Where electrodes lie on the head, and how one is estimated from the others."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from mi_lightning.data.names import channel_key


def positions(channels: Sequence[str]) -> dict[int, np.ndarray]:
    """The place in metres of each channel that has a 10-05 name, by its row."""
    known = _standard_electrodes()
    keys = [channel_key(channel) for channel in channels]
    return {row: known[key][1].copy() for row, key in enumerate(keys) if key in known}


def channel_info(channels: Sequence[str]) -> list[dict[str, Any]]:
    """Describe the channels as MNE's `info["chs"]` does, for networks that take `chs_info`.

    A channel with a 10-05 name gets that name's standard spelling and position. Any other keeps its
    name, and its position is NaN.
    """
    import mne

    known = _standard_electrodes()
    described = mne.create_info(len(channels), 1.0, "eeg")["chs"]
    for channel, entry in zip(channels, described, strict=True):
        entry["ch_name"] = channel
        if channel_key(channel) in known:
            entry["ch_name"], place = known[channel_key(channel)]
            entry["loc"] = np.concatenate([place, np.zeros(9)])
    return described


@cache
def _standard_electrodes() -> dict[str, tuple[str, np.ndarray]]:
    """Each 10-05 electrode's spelling and place, by its name in lower case."""
    import mne

    builtin = mne.channels.get_builtin_montages()
    name = "colin27_1005" if "colin27_1005" in builtin else "standard_1005"  # renamed in MNE
    montage = mne.channels.make_standard_montage(name)
    montage.apply_trans(mne.channels.compute_native_head_t(montage, verbose="error"))
    places = montage.get_positions()["ch_pos"]
    return {label.lower(): (label, place) for label, place in places.items()}


def interpolation(placed: dict[int, np.ndarray], bad: list[int]) -> np.ndarray:
    """The square matrix that replaces the `bad` ones among the `placed` electrodes.

    MNE's spherical-spline interpolation is linear, so on the identity it gives its matrix.
    """
    import mne

    places = {str(row): place for row, place in placed.items()}
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(np.eye(len(places)), mne.create_info(list(places), 1.0, "eeg"))
        raw.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
        raw.info["bads"] = [str(row) for row in bad if row in placed]
        # A sphere fitted to a few electrodes over the motor cortex can lie anywhere.
        return raw.interpolate_bads(origin=(0.0, 0.0, 0.04)).get_data()
