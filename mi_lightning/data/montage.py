"""Where electrodes lie on the head, and how one is estimated from the others."""

from collections.abc import Sequence

import numpy as np

from mi_lightning.data.names import channel_key


def positions(channels: Sequence[str]) -> dict[int, np.ndarray]:
    import mne

    builtin = mne.channels.get_builtin_montages()
    name = "colin27_1005" if "colin27_1005" in builtin else "standard_1005"  # renamed in MNE
    montage = mne.channels.make_standard_montage(name)
    montage.apply_trans(mne.channels.compute_native_head_t(montage, verbose="error"))
    known = {key.lower(): place for key, place in montage.get_positions()["ch_pos"].items()}
    keys = [channel_key(channel) for channel in channels]
    return {row: known[key] for row, key in enumerate(keys) if key in known}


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
