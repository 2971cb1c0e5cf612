"""The preprocessing step `cap` converts trials to another set of electrodes.

It does so with the help of `data/caps.py`.
"""

from collections.abc import Sequence

from mi_lightning.config.section import DistinctList, Name
from mi_lightning.data.caps import channel_conversion, require_overlap
from mi_lightning.data.preprocessing.step import SpatialMap, Step, TrainingTrials


class Cap(Step):
    """Convert to another cap: take its channels by name, and interpolate those that are missing.

    This step is added automatically when training starts from a decoder or a data set with other
    channels.

    Args:
        ch_names: The names of the data's channels.
        channels: The names of the other cap's channels, in its order. By default, the data's own.
    """

    def __init__(self, ch_names: Sequence[str], channels: DistinctList[Name] | None = None) -> None:
        self.channels = tuple(channels or ch_names)
        require_overlap(ch_names, self.channels, "preprocess.cap")
        self.conversion = channel_conversion(tuple(ch_names), self.channels)

    def learn(self, training: TrainingTrials) -> Step:
        """Convert the training trials, in place, to the channels in `self.channels`.

        Return the preprocessing step that converts other trials in the same way.
        """
        to_other_cap = SpatialMap(self.conversion.matrix)
        training.x = to_other_cap.in_chunks(training.x)
        training.channels = self.channels
        return to_other_cap
