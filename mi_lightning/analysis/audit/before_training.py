"""Warns of confounds before training, with the checks that need only the labels and the folds.

They are quick, and import nothing slow.
"""

from dataclasses import replace

from mi_lightning.analysis.audit.design import TrialsAndFolds
from mi_lightning.analysis.audit.duplicates import check_duplicates, exact_copies
from mi_lightning.analysis.audit.order import check_order
from mi_lightning.config.schema import Config
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials

_CAUSES = {
    "order": "the time at which a trial was recorded reveals its class",
    "duplicates": "the decoder sees the signal of some test trials during training",
}


def find_confounds(
    config: Config, trials: Trials, folds: list[Fold]
) -> tuple[list[str], list[str]]:
    """Check whether the order of the trials, or duplicate trials, reveal the test labels.

    A duplicate is an exact copy of another trial, or overlaps another trial in time.

    Args:
        config: The run's settings.
        trials: All trials. Each fold contains row numbers into them.
        folds: The run's folds. If none has test trials, nothing is checked.

    Returns:
        Two lists. The first has the names of the checks that found a confound, such as "order". The
        second has a warning for each check that found or suspects a confound.
    """
    dataset = TrialsAndFolds(config, trials, folds)
    if not any(len(fold.test) for fold in folds):
        return [], []
    dataset = replace(dataset, duplicate_pairs=exact_copies(dataset))
    findings = {"order": check_order(dataset), "duplicates": check_duplicates(dataset)}
    notes = []
    for name, finding in findings.items():
        if finding.flagged:
            notes.append(
                f"A confound was found: {_CAUSES[name]}. So the test scores may not measure "
                f"imagery. {finding.text}"
            )
        elif finding.caution:  # Only the check of the order can be in doubt.
            notes.append(
                "A confound is possible: the order of the trials may affect the test scores. "
                f"{finding.text}"
            )
    return [name for name, finding in findings.items() if finding.flagged], notes
