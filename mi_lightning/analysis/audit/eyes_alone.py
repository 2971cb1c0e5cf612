"""What the eyes alone score on a run's folds. It is quick enough to stand beside every score."""

from typing import Any

import numpy as np

from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.features import BANDS, FRONTAL, SLOW, measure, rows_of
from mi_lightning.analysis.audit.probes import accuracy
from mi_lightning.config.model import members, registry_of
from mi_lightning.config.registry import CLASSICAL, class_and_arguments
from mi_lightning.config.schema import Config

SLOW_HZ = BANDS[SLOW][1]
LEAST_SLOW = 0.1  # unfiltered EEG has more power at 1-3 Hz than at 8-30 Hz


def eyes_alone(design: Design) -> dict[str, Any] | None:
    """The audit's probe of the eyes, on the trials that the run already has, without its test.

    It gives `balanced_accuracy` and `channels`. It is None if the run cannot read slow waves, or if
    the data has none at an EOG or a frontal channel.
    """
    trials = design.trials
    if not _can_read_slow_waves(design.config, trials.sfreq):
        return None
    rows = rows_of(FRONTAL, trials.channels)
    signals = {"the EOG": trials.eog, "frontal channels": trials.x[:, rows] if rows else None}
    slow = {}
    for name, x in signals.items():
        if x is not None and design.splits:
            features = measure(x, trials.sfreq, design.unit_of, len(design.units))
            if features.strength(range(x.shape[1]), 1, 3) >= LEAST_SLOW:
                slow[name] = features.slow
    if not slow:
        return None
    score = accuracy(design, np.concatenate(list(slow.values()), axis=1)).mean()
    return {"balanced_accuracy": float(score), "channels": " and ".join(slow)}


def _can_read_slow_waves(config: Config, sfreq: float) -> bool:
    filters = [step for step in config.preprocess.steps if step["name"] in ("bandpass", "highpass")]
    if any(step["low"] >= SLOW_HZ for step in filters):
        return False
    for model in members(config.model):
        if registry_of(model) is not CLASSICAL:
            return True
        if (
            np.min(CLASSICAL.build(*class_and_arguments(model), sfreq=sfreq).features.bands)
            < SLOW_HZ
        ):
            return True
    return False
