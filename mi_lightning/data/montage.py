"""Look up where electrodes lie on the head, and interpolate one electrode from the others.

Positions come from MNE's standard 10-05 montage, by the channels' names.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mi_lightning.data.names import channel_key

# The centre of the head, in metres. It is fixed, because a sphere that is fitted to only a few
# electrodes over the motor cortex can lie anywhere.
_HEAD_CENTRE = (0.0, 0.0, 0.04)


class _Electrode(NamedTuple):
    """A 10-05 electrode: the standard spelling of its name, and its (x, y, z) in metres."""

    name: str
    position: np.ndarray


def positions(channels: Sequence[str]) -> dict[int, np.ndarray]:
    """Return the position of each channel that has a 10-05 name.

    Args:
        channels: The channels' names, in any spelling that `channel_key` understands.

    Returns:
        The (x, y, z) in metres, in MNE's head coordinates, by the channel's index. A channel
        without a 10-05 name has no entry.
    """
    electrodes = _standard_electrodes()
    found = {}
    for row, channel in enumerate(channels):
        electrode = electrodes.get(channel_key(channel))
        if electrode is not None:
            found[row] = electrode.position.copy()
    return found


def channel_info(channels: Sequence[str]) -> list[dict[str, Any]]:
    """Describe the channels as MNE's `info["chs"]` does, for networks that take `chs_info`.

    Args:
        channels: The channels' names.

    Returns:
        A dict for each channel. A channel with a 10-05 name gets that name's standard spelling and
        position. Any other channel keeps its name, and its position is NaN.
    """
    import mne

    electrodes = _standard_electrodes()
    entries = mne.create_info(len(channels), 1.0, "eeg")["chs"]
    for channel, entry in zip(channels, entries, strict=True):
        electrode = electrodes.get(channel_key(channel))
        if electrode is None:
            entry["ch_name"] = channel
        else:
            entry["ch_name"] = electrode.name
            # MNE's `loc` has twelve numbers, and the position is the first three.
            entry["loc"] = np.concatenate([electrode.position, np.zeros(9)])
    return entries


@cache
def _standard_electrodes() -> dict[str, _Electrode]:
    """Return every electrode of the 10-05 system, by its name in lower case."""
    import mne

    builtin = mne.channels.get_builtin_montages()
    # The montage's name depends on the version of MNE.
    montage_name = "colin27_1005" if "colin27_1005" in builtin else "standard_1005"
    montage = mne.channels.make_standard_montage(montage_name)
    montage.apply_trans(mne.channels.compute_native_head_t(montage, verbose="error"))
    by_name = montage.get_positions()["ch_pos"]
    return {name.lower(): _Electrode(name, position) for name, position in by_name.items()}


def interpolation_matrix(electrodes: dict[int, np.ndarray], bad: list[int]) -> np.ndarray:
    """Return the matrix that replaces bad electrodes by spherical-spline interpolation.

    MNE's interpolation is linear, so applying it to the identity matrix gives its weights.

    Args:
        electrodes: Each electrode's position by its index, as `positions` returns them.
        bad: The indices of the electrodes to replace. Any that has no position is ignored.

    Returns:
        The matrix, (electrode, electrode), in the order of `electrodes`.
    """
    import mne

    by_name = {str(row): position for row, position in electrodes.items()}
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(np.eye(len(by_name)), mne.create_info(list(by_name), 1.0, "eeg"))
        raw.set_montage(mne.channels.make_dig_montage(by_name, coord_frame="head"))
        raw.info["bads"] = [str(row) for row in bad if row in electrodes]
        return raw.interpolate_bads(origin=_HEAD_CENTRE).get_data()
