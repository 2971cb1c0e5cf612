"""The preprocessing step `reject` leaves trials with large artefacts out of training."""

from typing import Any

import numpy as np

from mi_lightning.config.section import Positive
from mi_lightning.data.preprocessing.step import Step, TrainingTrials
from mi_lightning.errors import UserError


class Reject(Step):
    """Leave out the training trials that artefacts have spoilt.

    Validation and test trials are never rejected. Setting a limit to None disables that rule.

    Args:
        peak: A trial is rejected if any sample is over this many microvolts from its channel's mean
            in that trial.
        deviations: A trial is rejected if its mean absolute amplitude is over this many standard
            deviations above that of the average training trial.
    """

    training_only = True

    def __init__(self, peak: Positive | None = None, deviations: Positive | None = 3.0) -> None:
        if peak is None and deviations is None:
            raise UserError(
                "The reject step needs a limit, but its settings peak and deviations are both "
                "null. Set preprocess.reject.deviations=3 to remove trials whose amplitude is over "
                "3 standard deviations above the average, or set preprocess.reject.peak to a limit "
                "in microvolts."
            )
        self.peak, self.deviations = peak, deviations

    @classmethod
    def needs_microvolts(cls, arguments: dict[str, Any]) -> bool:
        """Return whether `peak` is set, because that limit is in microvolts."""
        return bool(arguments.get("peak"))

    def learn(self, training: TrainingTrials) -> Step:
        """Remove the trials that exceed a limit, and add a note with their number per class.

        Raises:
            UserError: If no trial of some class would be left.
        """
        peaks, mean_amplitudes = _peak_and_mean_amplitudes(training.x)
        kept = np.ones(len(training.x), bool)
        if self.peak:
            kept &= peaks <= self.peak
        if self.deviations:
            excess = mean_amplitudes - mean_amplitudes.mean()
            kept &= excess <= self.deviations * mean_amplitudes.std()

        class_counts = []
        for label in np.unique(training.y):
            name, in_class = training.classes[label], training.y == label
            if not kept[in_class].any():
                # An earlier step may have rescaled the signal. That is not allowed if `peak` is
                # set, so only then is the unit known.
                unit = " microvolts" if self.peak else ""
                raise UserError(
                    f"The reject step would remove all {in_class.sum()} training trials of the "
                    f"class '{name}'. Their peak amplitudes are {peaks[in_class].min():.3g} to "
                    f"{peaks[in_class].max():.3g}{unit}. Raise preprocess.reject.peak or "
                    "preprocess.reject.deviations. If one channel is noisy, put the bad_channels "
                    "step before reject."
                )
            class_counts.append(f"{name} {np.sum(in_class & ~kept)}")
        training.notes.append(
            f"reject: removed {np.sum(~kept)} of {len(kept)} training trials "
            f"({', '.join(class_counts)})"
        )
        training.keep(kept)
        return self


def _peak_and_mean_amplitudes(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each trial's largest and mean absolute value, after centring each of its channels."""
    peaks, means = np.empty((2, len(x)))
    for index, trial in enumerate(x):
        amplitude = np.abs(trial - trial.mean(axis=-1, keepdims=True, dtype=np.float64))
        peaks[index], means[index] = amplitude.max(), amplitude.mean()
    return peaks, means
