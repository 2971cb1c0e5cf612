"""This module is the public import path of `literal_layers`, which turns the fast paths off."""

from mi_lightning.models.fast.switch import literal_layers

__all__ = ["literal_layers"]
