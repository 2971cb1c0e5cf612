"""This package holds the objectives: extra losses that training adds to the cross-entropy."""

from mi_lightning.training.objectives.objective import Objective, Term

__all__ = ["Objective", "Term"]
