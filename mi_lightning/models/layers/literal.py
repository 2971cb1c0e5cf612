"""Exports `literal_layers`, which makes networks use plain torch layers, not faster versions."""

from mi_lightning.models.fast.switch import literal_layers

__all__ = ["literal_layers"]
