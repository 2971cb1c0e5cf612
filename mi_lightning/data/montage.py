"""Where electrodes lie on the head."""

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
