"""Keeps commands working that were written for a recipe as an earlier release had it."""

import logging
from collections.abc import Sequence

from mi_lightning.config.layering import Layer, recipe_layer

log = logging.getLogger(__name__)
_ONCE_VALIDATED = ("cltnet_2a_loso", "cltnet_2b_loso")


def recipe_for(name: str, layers: Sequence[Layer]) -> Layer:
    """The recipe of this `name`, or its released form if the user's `layers` rely on that."""
    values = {key: value for source in layers for key, value in source.values.items()}
    chosen = {group for source in layers for group in source.choices}
    # In release 078ae45 the third member of `recommended` was a mapping, whose keys could be set.
    keeps_members = "model.members" not in values and "model" not in chosen
    tunes_member = any(key.startswith("model.members.2.") for key in values)
    if name == "recommended" and keeps_members and tunes_member:
        log.warning("model.members.2 has keys only in experiment=recommended_v1, so that is used.")
        return recipe_layer("recommended_v1")
    recipe = recipe_layer(name)
    keeps_protocol = "protocol.val_fraction" not in values and "protocol" not in chosen
    if name in _ONCE_VALIDATED and keeps_protocol and _needs_validation(values):
        log.warning("These settings need validation trials, so protocol.val_fraction=0.3 is used.")
        recipe.values["protocol.val_fraction"] = 0.3
    return recipe


def _needs_validation(values: dict[str, object]) -> bool:
    watchers = str([values.get("trainer.callbacks"), values.get("optim.scheduler")])
    return bool(
        values.get("optim.patience")
        or values.get("model.sharpness")
        or values.get("optim.select") in ("loss", "accuracy")
        or values.get("optim.schedule") == "plateau"
        or "val/" in watchers
        or "ReduceLROnPlateau" in watchers
    )
