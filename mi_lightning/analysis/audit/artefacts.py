"""Checks whether eye movements or muscle activity predict the class."""

import numpy as np

from mi_lightning.analysis.audit import suggestions
from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.eyes_alone import MIN_SLOW_POWER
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

# Above 38 Hz, unfiltered EEG has about a tenth of its power density at 8-30 Hz. Data with less than
# this ratio has been low-pass filtered.
MIN_FAST_POWER = 0.003
_MUSCLE_BAND_HZ = (38, 48)
_MIN_TOP_FREQUENCY_HZ = 44


def check_eyes(design: Design, features: ProbeFeatures) -> Finding:
    """Check whether slow waves at the EOG or the frontal channels predict the class.

    Args:
        design: The unfiltered trials and their folds.
        features: The features of the EEG channels of those trials.
    """
    trials, rows = design.trials, channels_in_region(FRONTAL, design.trials.channels)
    if not rows and trials.eog is None:
        return Finding(None, "The data has no EOG, and no channel with a frontal name such as Fp1.")
    names, parts = [], []
    if trials.eog is not None:
        eog = compute_features(trials.eog, trials.sfreq, design.unit_of, len(design.units))
        if eog.relative_power(range(trials.eog.shape[1]), 1, 3) >= MIN_SLOW_POWER:
            names, parts = ["the EOG"] * trials.eog.shape[1], [eog.slow]
    if rows and features.relative_power(rows, 1, 3) >= MIN_SLOW_POWER:
        names += [trials.channels[row] for row in rows]
        parts.append(features.slow[:, rows])
    if not parts:
        return Finding(
            None, "The data has no slow waves, because it was filtered or its trials are too short."
        )
    description = f"The signal below 4 Hz at {format_list(dict.fromkeys(names), 6)}"
    finding = run_probe(design, description, np.concatenate(parts, 1), names)
    if not finding.flagged:
        return finding
    cause = "The eyes move with the class, or the cue evokes a slow response."
    finding, overrides = finding.followed_by(cause), suggestions.filter_below(design)
    if overrides:
        return finding.with_advice("To filter out the slow waves, train with:", overrides)
    return finding.followed_by("This run's filter already removes these slow waves.")


def check_muscle(design: Design, features: ProbeFeatures, eyes_move: bool) -> Finding:
    """Check whether high frequencies at the edge of the cap predict the class.

    Args:
        design: The unfiltered trials and their folds.
        features: The features of the EEG channels of those trials.
        eyes_move: Whether the eye check found a confound. Frontal channels are then left out.
    """
    trials, edge = design.trials, channels_in_region(EDGE, design.trials.channels)
    if not edge:
        return Finding(
            None, "The data has no channel with a name from the edge of the cap, such as T7."
        )
    if FAST not in features.power or features.frequencies[-1] < _MIN_TOP_FREQUENCY_HZ:
        return Finding(None, f"At {trials.sfreq:g} Hz, the data holds no high frequencies.")
    if features.relative_power(edge, *_MUSCLE_BAND_HZ) < MIN_FAST_POWER:
        return Finding(None, "The data's high frequencies have been filtered out.")
    # A saccade is a sharp step in the signal, so it has high frequencies too.
    frontal = channels_in_region(FRONTAL, trials.channels) if eyes_move else []
    rows = [row for row in edge if row not in frontal] or edge
    names = [trials.channels[row] for row in rows]
    description = f"Power above 35 Hz at {format_list(names, 6)}"
    finding = run_probe(design, description, features.power[FAST][:, rows], names)
    if len(rows) < len(edge):
        finding = finding.followed_by(
            "Frontal channels are left out, because the eye check covers them."
        )
    if not finding.flagged:
        return finding
    finding = finding.followed_by(
        "Muscle tension differs between the classes, and muscle activity also affects the beta "
        "band."
    )
    overrides = suggestions.filter_above(design) + suggestions.drop_channels(design, edge)
    if overrides:
        return finding.with_advice("To remove as much of it as possible, train with:", overrides)
    return finding.followed_by(
        "This run already filters out high frequencies, and has too few channels to drop any."
    )
