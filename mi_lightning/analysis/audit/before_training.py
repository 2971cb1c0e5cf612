"""The checks that need only labels and folds. They are quick, and import nothing slow."""

from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.duplicates import check_duplicates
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
    findings = {"order": check_order(design), "duplicates": check_duplicates(design)}
    notes = [
        f"{'Confounded by' if finding.flagged else 'Mind the'} {name}. {finding.text}"
        for name, finding in findings.items()
        if finding.flagged or finding.caution
    ]
    return [name for name, finding in findings.items() if finding.flagged], notes
