"""Warns of confounds before training, with the checks that need only the labels and the folds.

They are quick, and import nothing slow.
"""

from dataclasses import replace

from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.duplicates import check_duplicates, exact_copies
from mi_lightning.analysis.audit.order import check_order
from mi_lightning.config.schema import Config
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials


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
    design = Design(config, trials, folds)
    if not any(len(fold.test) for fold in folds):
        return [], []
    design = replace(design, copies=exact_copies(design))
    findings = {"order": check_order(design), "duplicates": check_duplicates(design)}
    notes = []
    for name, finding in findings.items():
        if finding.flagged:
            notes.append(
                f"Confounded by {name}: something other than imagery reveals the classes of the "
                f"test trials, so the test scores may not measure imagery. {finding.text}"
            )
        elif finding.caution:
            notes.append(
                f"The {name} check suspects a confound: a decoder might tell the classes apart "
                f"without using imagery, and then its score would be too high. {finding.text}"
            )
    return [name for name, finding in findings.items() if finding.flagged], notes
