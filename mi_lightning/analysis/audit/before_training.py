"""The checks that need only labels and folds. They are quick, and import nothing slow."""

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
    """The names of the checks that fail, and what to tell the user."""
    design = Design(config, trials, folds)
    if not design.first_tests:
        return [], []
    design = replace(design, copies=exact_copies(design))
    findings = {"order": check_order(design), "duplicates": check_duplicates(design)}
    notes = []
    for name, finding in findings.items():
        if finding.flagged:
            notes.append(f"Confounded by {name}. {finding.text}")
        elif finding.caution:
            notes.append(f"The check of the {name} leaves a doubt. {finding.text}")
    return [name for name, finding in findings.items() if finding.flagged], notes
