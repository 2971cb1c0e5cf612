"""Additions to the cross-entropy, one to a file. The LightningModule composes them."""

from mi_lightning.training.objectives.objective import Objective, Term

__all__ = ["Objective", "Term"]
