"""Finds the training trials that artefacts have spoilt. Other trials are never rejected."""

from collections.abc import Sequence

import numpy as np

from mi_lightning.config.preprocess import Reject
from mi_lightning.errors import UserError


def reject_trials(
    step: Reject, x: np.ndarray, y: np.ndarray, classes: Sequence[str]
) -> tuple[np.ndarray, str]:
    """Which trials to keep, and a note that counts the others."""
    peaks, levels = np.empty((2, len(x)))
    for index, trial in enumerate(x):
        amplitude = np.abs(trial - trial.mean(axis=-1, keepdims=True, dtype=np.float64))
        peaks[index], levels[index] = amplitude.max(), amplitude.mean()
    kept = np.ones(len(x), bool)
    if step.peak:
        kept &= peaks <= step.peak
    if step.deviations:
        kept &= levels - levels.mean() <= step.deviations * levels.std()
    counts = []
    for label in np.unique(y):
        own = y == label
        if not kept[own].any():
            raise UserError(
                f"The reject step would remove all {own.sum()} training trials of "
                f"{classes[label]}, whose peaks are {peaks[own].min():.3g} to "
                f"{peaks[own].max():.3g}. Raise preprocess.reject.peak or .deviations, or repair "
                "a noisy channel first with the bad_channels step."
            )
        counts.append(f"{classes[label]} {np.sum(own & ~kept)}")
    total = f"{np.sum(~kept)} of {len(x)} training trials"
    return kept, f"reject: removed {total} ({', '.join(counts)})"
