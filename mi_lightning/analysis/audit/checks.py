"""Checks the data and folds for five confounds, which could raise a score without motor imagery.

The checks need no trained decoder, and none of the user's code.
"""

from dataclasses import dataclass, replace

import numpy as np

from mi_lightning.analysis.audit.artefacts import check_eyes, check_muscle
from mi_lightning.analysis.audit.before_cue import Baseline, check_before_cue, read_baseline
from mi_lightning.analysis.audit.design import TrialsAndFolds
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
        dataset: The trials and folds, with the copies that were found.
        features: The features of the trials.
        baseline: The signal before the cue, or None if there is too little.
        findings: Each check's finding, by the check's name.
    """

    dataset: TrialsAndFolds
    features: ProbeFeatures
    baseline: Baseline | None
    findings: dict[str, Finding]


def load_trials_and_folds(config: Config) -> TrialsAndFolds:
    """Load a config's trials without any preprocessing, and split them into its folds."""
    trials = load(config.data)
    return TrialsAndFolds(config, trials, make_folds(config, trials.table))


def run_checks(dataset: TrialsAndFolds) -> Audit:
    """Check for five confounds: trial order, signal before the cue, eyes, muscles and duplicates.

    The trials in `dataset` must not have been preprocessed.
    """
    # Duplicate trials are found first, because the other checks leave them out.
    duplicate_pairs = np.concatenate([exact_copies(dataset), near_copies(dataset)])
    dataset = replace(dataset, duplicate_pairs=duplicate_pairs)
    features = compute_features(
        dataset.trials.x, dataset.trials.sfreq, dataset.trial_of_window, dataset.n_trials
    )
    baseline = read_baseline(dataset)
    eyes = check_eyes(dataset, features)
    findings = {
        "order": check_order(dataset),
        "before_cue": check_before_cue(dataset, baseline),
        "eyes": eyes,
        "muscle": check_muscle(dataset, features, eyes_move=bool(eyes.flagged)),
        "duplicates": check_duplicates(dataset),
    }
    for name in ("before_cue", "eyes", "muscle"):
        if findings["order"].flagged and findings[name].flagged:
            findings[name] = findings[name].followed_by(
                "However, the time of recording also predicts the class (see the check 'Order'). "
                "So this classifier may only have recognised that the signal drifts over time."
            )
    return Audit(dataset, features, baseline if isinstance(baseline, Baseline) else None, findings)
