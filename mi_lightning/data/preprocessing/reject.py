from typing import Any

import numpy as np

from mi_lightning.config.section import Positive
from mi_lightning.data.preprocessing.step import Step, TrainingTrials
from mi_lightning.errors import UserError


class Reject(Step):
    """Leave out the training trials that artefacts have spoilt. Other trials are never rejected.

    Args:
        peak: Microvolts from a channel's mean in the trial.
        deviations: Of the mean absolute value, above the average trial's.
    """

    training_only = True

    def __init__(self, peak: Positive | None = None, deviations: Positive | None = 3.0) -> None:
        if peak is None and deviations is None:
            raise UserError("The reject step needs peak, deviations or both.")
        self.peak, self.deviations = peak, deviations

    @classmethod
    def needs_microvolts(cls, arguments: dict[str, Any]) -> bool:
        return bool(arguments.get("peak"))

    def learn(self, training: TrainingTrials) -> Step:
        x, y, classes = training.x, training.y, training.classes
        peaks, levels = np.empty((2, len(x)))
        for index, trial in enumerate(x):
            amplitude = np.abs(trial - trial.mean(axis=-1, keepdims=True, dtype=np.float64))
            peaks[index], levels[index] = amplitude.max(), amplitude.mean()
        kept = np.ones(len(x), bool)
        if self.peak:
            kept &= peaks <= self.peak
        if self.deviations:
            kept &= levels - levels.mean() <= self.deviations * levels.std()
        counts = []
        for label in np.unique(y):
            own = y == label
            if not kept[own].any():
                raise UserError(
                    f"The reject step would remove all {own.sum()} training trials of "
                    f"{classes[label]}, whose peaks are {peaks[own].min():.3g} to "
                    f"{peaks[own].max():.3g}. Raise preprocess.reject.peak or .deviations, or "
                    "repair a noisy channel first with the bad_channels step."
                )
            counts.append(f"{classes[label]} {np.sum(own & ~kept)}")
        total = f"{np.sum(~kept)} of {len(x)} training trials"
        training.notes.append(f"reject: removed {total} ({', '.join(counts)})")
        training.keep(kept)
        return self
