"""The preprocessing step `reference` subtracts a new reference signal from every channel."""

from collections.abc import Sequence

import numpy as np

from mi_lightning.config.section import DistinctList, Name
from mi_lightning.data.names import channel_rows
from mi_lightning.data.preprocessing.step import SpatialMap


class Reference(SpatialMap):
    """Re-reference to the mean of `channels`, or to the common average.

    Args:
        ch_names: The names of the data's channels.
        channels: The channels whose mean is subtracted. By default, all of them.
    """

    def __init__(self, ch_names: Sequence[str], channels: DistinctList[Name] | None = None) -> None:
        rows = channel_rows(channels or ch_names, ch_names, "The data to re-reference")
        matrix = np.eye(len(ch_names))
        matrix[:, rows] -= 1 / len(rows)
        super().__init__(matrix)
