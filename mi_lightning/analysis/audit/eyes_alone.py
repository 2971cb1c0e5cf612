"""Measures how well a small linear classifier predicts the labels from eye movements alone.

This check is quick enough to run after every training.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mi_lightning.analysis.audit.design import TrialsAndFolds
from mi_lightning.analysis.audit.features import (
    BANDS,
    FRONTAL,
    SLOW,
    ProbeFeatures,
    channels_in_region,
    compute_features,
)
from mi_lightning.analysis.audit.probes import probe_accuracy
from mi_lightning.config.model import members, registry_of
from mi_lightning.config.registry import CLASSICAL, class_and_arguments
from mi_lightning.config.schema import Config

SLOW_HZ = BANDS[SLOW][1]
# Unfiltered EEG has a higher power density at 1-3 Hz than at 8-30 Hz. Data with less than this
# ratio has been high-pass filtered.
MIN_SLOW_POWER = 0.1


def score_eye_probe(dataset: TrialsAndFolds) -> dict[str, Any] | None:
    """Measure how well eye movements alone predict the class, on a run's own trials and folds.

    A small linear decoder, the probe, reads the signal below 4 Hz at the EOG and the frontal
    channels. Unlike the command `mi-lightning audit`, this function does no permutation test.

    Returns:
        A dict with the probe's `balanced_accuracy`, and a description of its `channels`, such as
        "the EOG". None if the run's model cannot use signal below 4 Hz, or if no EOG or frontal
        channel contains such signal.
    """
    trials = dataset.trials
    if not _can_read_slow_waves(dataset.config, trials.sfreq):
        return None
    frontal_rows = channels_in_region(FRONTAL, trials.channels)
    frontal_signal = trials.x[:, frontal_rows] if frontal_rows else None
    signals = {"the EOG": trials.eog, "frontal channels": frontal_signal}
    slow = {}
    for name, x in signals.items():
        if x is not None and dataset.splits:
            # If a trial was cut into windows, its features are averaged over them.
            features = compute_features(x, trials.sfreq, dataset.trial_of_window, dataset.n_trials)
            if has_slow_waves(features, range(x.shape[1])):
                slow[name] = features.slow
    if not slow:
        return None
    score = probe_accuracy(dataset, np.concatenate(list(slow.values()), axis=1)).mean()
    return {"balanced_accuracy": float(score), "channels": " and ".join(slow)}


def has_slow_waves(features: ProbeFeatures, channel_rows: Sequence[int]) -> bool:
    """Return whether these channels still have slow waves, which a high-pass filter removes."""
    return features.relative_power(channel_rows, low=1, high=3) >= MIN_SLOW_POWER


def _can_read_slow_waves(config: Config, sfreq: float) -> bool:
    """Return whether signal below 4 Hz passes the run's filters and can be used by its model.

    A network can always use that signal. A classical model can use it if one of the model's bands
    starts below 4 Hz. For an ensemble, one such member is enough.
    """
    filters = [step for step in config.preprocess.steps if step["name"] in ("bandpass", "highpass")]
    if any(step["low"] >= SLOW_HZ for step in filters):
        return False
    for model in members(config.model):
        if registry_of(model) is not CLASSICAL:
            return True
        bands = CLASSICAL.build(*class_and_arguments(model), sfreq=sfreq).features.bands
        if np.min(bands) < SLOW_HZ:
            return True
    return False
