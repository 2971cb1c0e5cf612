"""Checks whether eye movements or muscle activity predict the class label of an EEG trial."""

import numpy as np

from mi_lightning.analysis.audit import suggestions
from mi_lightning.analysis.audit.design import TrialsAndFolds
from mi_lightning.analysis.audit.eyes_alone import has_slow_waves
from mi_lightning.analysis.audit.features import (
    EDGE,
    FAST,
    FRONTAL,
    ProbeFeatures,
    channels_in_region,
    compute_features,
)
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.analysis.audit.probes import run_probe
from mi_lightning.errors import format_list

# In `_MUSCLE_BAND_HZ`, unfiltered EEG has about a tenth of its power density at 8-30 Hz. Data with
# less than this ratio has been low-pass filtered.
_MIN_UNFILTERED_POWER_RATIO = 0.003
_MUSCLE_BAND_HZ = (38, 48)
_MIN_TOP_FREQUENCY_HZ = 44


def check_eyes(dataset: TrialsAndFolds, features: ProbeFeatures) -> Finding:
    """Check whether slow waves at the EOG or the frontal channels predict the class.

    A small linear classifier (a probe) is trained and tested on those waves alone.

    Args:
        dataset: The unfiltered trials and their folds.
        features: The band power and slow waves of the EEG channels of those trials.
    """
    trials, frontal_rows = dataset.trials, channels_in_region(FRONTAL, dataset.trials.channels)
    if not frontal_rows and trials.eog is None:
        return Finding.cannot_tell(
            "Eye movements cannot be checked, because the data has no EOG channel, and no channel "
            "with a frontal name such as Fp1."
        )
    names, slow_waves = [], []
    if trials.eog is not None:
        eog = compute_features(trials.eog, trials.sfreq, dataset.trial_of_window, dataset.n_trials)
        if has_slow_waves(eog, range(trials.eog.shape[1])):
            names, slow_waves = ["the EOG"] * trials.eog.shape[1], [eog.slow]
    if frontal_rows and has_slow_waves(features, frontal_rows):
        names += [trials.channels[row] for row in frontal_rows]
        slow_waves.append(features.slow[:, frontal_rows])
    if not slow_waves:
        return Finding.cannot_tell(
            "Eye movements cannot be checked, because the data has no signal below 4 Hz. Either "
            "the files were high-pass filtered, or the trials are too short."
        )
    description = f"the signal below 4 Hz near the eyes ({format_list(dict.fromkeys(names), 6)})"
    finding = run_probe(dataset, description, np.concatenate(slow_waves, axis=1), names)
    if not finding.flagged:
        return finding
    cause = (
        "Either the eyes move differently for each class, or the cue evokes a slow brain response "
        "that differs between the classes."
    )
    finding, overrides = finding.followed_by(cause), suggestions.filter_below(dataset)
    if overrides:
        return finding.with_advice("To filter out the slow waves, train with:", overrides)
    return finding.followed_by(
        "This confound is in the raw data, but the run's filter already removes these slow waves "
        "before the model sees them. So nothing needs changing."
    )


def check_muscle(dataset: TrialsAndFolds, features: ProbeFeatures, eyes_move: bool) -> Finding:
    """Check whether high frequencies at the edge of the cap predict the class.

    Args:
        dataset: The unfiltered trials and their folds.
        features: The features of the EEG channels of those trials.
        eyes_move: Whether eye movements seem to predict the class. If so, frontal channels are left
            out.
    """
    trials, edge = dataset.trials, channels_in_region(EDGE, dataset.trials.channels)
    if not edge:
        return Finding.cannot_tell(
            "Muscle activity cannot be checked, because no channel has the name of an electrode "
            "at the edge of the cap, such as T7."
        )
    power_above_35_hz = features.power.get(FAST)
    if power_above_35_hz is None or features.frequencies[-1] < _MIN_TOP_FREQUENCY_HZ:
        return Finding.cannot_tell(
            f"Muscle activity cannot be checked, because a sampling rate of {trials.sfreq:g} Hz "
            "is too low to record it."
        )
    if features.relative_power(edge, *_MUSCLE_BAND_HZ) < _MIN_UNFILTERED_POWER_RATIO:
        return Finding.cannot_tell(
            "Muscle activity cannot be checked, because the high frequencies were filtered out "
            "before the files were saved."
        )
    # An eye movement causes a sharp jump in the signal, so it has high frequencies too.
    frontal = channels_in_region(FRONTAL, trials.channels) if eyes_move else []
    rows = [row for row in edge if row not in frontal] or edge
    names = [trials.channels[row] for row in rows]
    description = (
        f"the power above 35 Hz at the edge of the cap ({format_list(names, 6)}), where muscle "
        "activity is strong"
    )
    finding = run_probe(dataset, description, power_above_35_hz[:, rows], names)
    if finding.flagged:
        finding = finding.followed_by(
            "Muscle tension differs between the classes, and muscle activity also affects the beta "
            "band."
        )
    if len(rows) < len(edge):
        finding = finding.followed_by(
            "The frontal channels were left out of this muscle check, because the eye check found "
            "a confound, and eye movements would look like muscle activity there."
        )
    if not finding.flagged:
        return finding
    # Suggest a low-pass filter at 30 Hz, and dropping the edge channels.
    overrides = suggestions.filter_above(dataset) + suggestions.drop_channels(dataset, edge)
    if overrides:
        return finding.with_advice(
            "To remove as much muscle activity as possible, train with:", overrides
        )
    return finding.followed_by(
        "The audit has no further setting to suggest. The run already filters out high "
        "frequencies, and dropping the edge channels would leave fewer than two channels in all."
    )
