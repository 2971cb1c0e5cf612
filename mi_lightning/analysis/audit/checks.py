"""Checks the data and folds for five confounds, which could raise a score without motor imagery.

The checks need no trained decoder, and none of the user's code.
"""

from dataclasses import dataclass, replace

import numpy as np

from mi_lightning.analysis.audit.artefacts import check_eyes, check_muscle
from mi_lightning.analysis.audit.before_cue import Baseline, check_before_cue, read_baseline
from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.duplicates import check_duplicates, exact_copies
from mi_lightning.analysis.audit.features import ProbeFeatures, compute_features
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.analysis.audit.near_copies import near_copies
from mi_lightning.analysis.audit.order import check_order
from mi_lightning.config.schema import Config
from mi_lightning.data.load import load
from mi_lightning.data.protocols.folds import make_folds


@dataclass(frozen=True)
class Audit:
    """The findings of the five checks for confounds, with the data for the report's figures.

    Attributes:
        design: The trials and folds, with the copies that were found.
        features: The features of the trials.
        baseline: The signal before the cue, or None if there is too little.
        findings: Each check's finding, by the check's name.
    """

    design: Design
    features: ProbeFeatures
    baseline: Baseline | None
    findings: dict[str, Finding]


def load_design(config: Config) -> Design:
    """Load a config's trials without any preprocessing, and split them into its folds."""
    trials = load(config.data)
    return Design(config, trials, make_folds(config, trials.table))


def run_checks(design: Design) -> Audit:
    """Check for five confounds: trial order, signal before the cue, eyes, muscles and duplicates.

    The trials in `design` must not have been preprocessed.
    """
    design = replace(design, copies=np.r_[exact_copies(design), near_copies(design)])
    features = compute_features(
        design.trials.x, design.trials.sfreq, design.trial_of_window, len(design.whole_trials)
    )
    baseline = read_baseline(design)
    eyes = check_eyes(design, features)
    findings = {
        "order": check_order(design),
        "before_cue": check_before_cue(design, baseline),
        "eyes": eyes,
        "muscle": check_muscle(design, features, eyes_move=bool(eyes.flagged)),
        "duplicates": check_duplicates(design),
    }
    for name in ("before_cue", "eyes", "muscle"):
        if findings["order"].flagged and findings[name].flagged:
            findings[name] = findings[name].followed_by(
                "But the trial order is also confounded, so a steep drift could explain this."
            )
    return Audit(design, features, baseline if isinstance(baseline, Baseline) else None, findings)
