"""This module keeps commands working that rely on a recipe as an earlier release had it."""

import logging
from collections.abc import Sequence

from mi_lightning.config.layering import Layer, recipe_layer

log = logging.getLogger(__name__)

# In an earlier release, these recipes set this share of the trials aside for validation.
_RECIPES_THAT_HAD_VALIDATION = ("cltnet_2a_loso", "cltnet_2b_loso")
_EARLIER_VAL_FRACTION = 0.3


def compatible_recipe(name: str, layers: Sequence[Layer]) -> Layer:
    """Return a recipe, or its earlier form with a warning if the user's settings need that form.

    Args:
        name: A choice of `experiment`, or a YAML file's path.
        layers: The user's files and overrides.
    """
    values = {key: value for source in layers for key, value in source.values.items()}
    chosen_groups = {group for source in layers for group in source.choices}
    # In release 078ae45 the third member of `recommended` was a mapping, whose keys could be set.
    keeps_members = "model.members" not in values and "model" not in chosen_groups
    sets_third_member = any(key.startswith("model.members.2.") for key in values)
    if name == "recommended" and keeps_members and sets_third_member:
        log.warning(
            "The keys under model.members.2 exist only in experiment=recommended_v1, so that "
            "recipe is used in place of recommended."
        )
        return recipe_layer("recommended_v1")
    recipe = recipe_layer(name)
    keeps_protocol = "protocol.val_fraction" not in values and "protocol" not in chosen_groups
    if name in _RECIPES_THAT_HAD_VALIDATION and keeps_protocol and _needs_validation(values):
        log.warning(
            "These settings need validation trials, so "
            f"protocol.val_fraction={_EARLIER_VAL_FRACTION} is used."
        )
        recipe.values["protocol.val_fraction"] = _EARLIER_VAL_FRACTION
    return recipe


def _needs_validation(values: dict[str, object]) -> bool:
    """Return whether any of these values, by dotted key, needs a validation score."""
    callbacks_and_scheduler = str([values.get("trainer.callbacks"), values.get("optim.scheduler")])
    return bool(
        values.get("optim.patience")
        or values.get("model.sharpness")
        or values.get("optim.select") in ("loss", "accuracy")
        or values.get("optim.schedule") == "plateau"
        or "val/" in callbacks_and_scheduler
        or "ReduceLROnPlateau" in callbacks_and_scheduler
    )
