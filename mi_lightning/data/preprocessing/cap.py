from collections.abc import Sequence

from mi_lightning.config.section import DistinctList, Name
from mi_lightning.data.caps import convert, require_overlap
from mi_lightning.data.preprocessing.step import SpatialMap, Step, TrainingTrials


class Cap(Step):
    """Convert to another cap: take its channels by name, and interpolate those that are missing.

    A run gets this step by itself when it starts from a decoder or a data set with other channels.

    Args:
        channels: The other cap's, in its order. By default the data's own.
    """

    def __init__(self, ch_names: Sequence[str], channels: DistinctList[Name] | None = None) -> None:
        self.channels = tuple(channels or ch_names)
        require_overlap(ch_names, self.channels, "preprocess.cap")
        self.conversion = convert(tuple(ch_names), self.channels)

    def learn(self, training: TrainingTrials) -> Step:
        fitted = SpatialMap(self.conversion.matrix)
        training.x, training.channels = fitted.in_chunks(training.x), self.channels
        return fitted
