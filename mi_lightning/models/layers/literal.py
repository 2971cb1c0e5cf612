"""A released path to the switch between these layers and their fast equivalents."""

from mi_lightning.models.fast.switch import literal_layers

__all__ = ["literal_layers"]
