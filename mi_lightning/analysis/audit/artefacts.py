"""Can the label be told from the eyes, or from muscles?"""

import numpy as np

from mi_lightning.analysis.audit import cures
from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.eyes_alone import LEAST_SLOW
from mi_lightning.analysis.audit.features import EDGE, FAST, FRONTAL, Features, measure, rows_of
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.analysis.audit.probes import examine
from mi_lightning.errors import listing

LEAST_FAST = 0.003  # above 38 Hz, unfiltered EEG has about a tenth of its power at 8-30 Hz


def check_eyes(design: Design, features: Features) -> Finding:
    trials, rows = design.trials, rows_of(FRONTAL, design.trials.channels)
    if not rows and trials.eog is None:
        return Finding(None, "The data has no EOG, and no channel with a frontal name such as Fp1.")
    names, parts = [], []
    if trials.eog is not None:
        eog = measure(trials.eog, trials.sfreq, design.unit_of, len(design.units))
        if eog.strength(range(trials.eog.shape[1]), 1, 3) >= LEAST_SLOW:
            names, parts = ["the EOG"] * trials.eog.shape[1], [eog.slow]
    if rows and features.strength(rows, 1, 3) >= LEAST_SLOW:
        names += [trials.channels[row] for row in rows]
        parts.append(features.slow[:, rows])
    if not parts:
        return Finding(None, "The data has no slow waves: it was filtered, or trials are short.")
    what = f"The signal below 4 Hz at {listing(dict.fromkeys(names), 6)}"
    finding = examine(design, what, np.concatenate(parts, 1), names)
    if not finding.flagged:
        return finding
    cause = "The eyes move with the class, or the cue evokes a slow response."
    if cure := cures.filter_below(design):
        return finding.followed_by(cause).advising("Keep slow waves from the decoder:", cure)
    return finding.followed_by(f"{cause} This run's filter already keeps that from the decoder.")


def check_muscle(design: Design, features: Features, eyes_move: bool) -> Finding:
    trials, edge = design.trials, rows_of(EDGE, design.trials.channels)
    if not edge:
        return Finding(None, "No channel's name places it at the edge of the cap, as T7's does.")
    if FAST not in features.power or features.frequencies[-1] < 44:
        return Finding(None, f"At {trials.sfreq:g} Hz, the data holds no high frequencies.")
    if features.strength(edge, 38, 48) < LEAST_FAST:
        return Finding(None, "The data's high frequencies have been filtered out.")
    # A saccade is a step, and a step has high frequencies too.
    frontal = rows_of(FRONTAL, trials.channels) if eyes_move else []
    rows = [row for row in edge if row not in frontal] or edge
    names = [trials.channels[row] for row in rows]
    what = f"Power above 35 Hz at {listing(names, 6)}"
    finding = examine(design, what, features.power[FAST][:, rows], names)
    if len(rows) < len(edge):
        finding = finding.followed_by("Frontal channels are left to the check of the eyes.")
    if not finding.flagged:
        return finding
    cause = "Muscles tense with the class, and they reach down into the beta band."
    if cure := cures.filter_above(design) + cures.drop_channels(design, edge):
        advice = "Keep what you can of them from the decoder:"
        return finding.followed_by(cause).advising(advice, cure)
    return finding.followed_by(f"{cause} The run filters already, and has no channel to spare.")
