"""This package holds the objectives: losses that `EEGModule` adds to the cross-entropy."""

from mi_lightning.training.objectives.objective import Objective, Term

__all__ = ["Objective", "Term"]
