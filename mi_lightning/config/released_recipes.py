"""This module keeps old commands working after a recipe (a named set of settings) has changed."""

import logging
from collections.abc import Sequence

from mi_lightning.config.layering import SettingsLayer, read_recipe

log = logging.getLogger(__name__)

# In an earlier release, these recipes set this share of the trials aside for validation.
_RECIPES_THAT_HAD_VALIDATION = ("cltnet_2a_loso", "cltnet_2b_loso")
_EARLIER_VAL_FRACTION = 0.3


def read_compatible_recipe(name: str, user_layers: Sequence[SettingsLayer]) -> SettingsLayer:
    """Read the settings that `experiment=NAME` chooses, in a version that suits the user's own.

    If the user's settings work only with an earlier version of the recipe, this returns the earlier
    version and logs a warning.

    Args:
        name: A choice of `experiment`, or a YAML file's path.
        user_layers: The settings from each of the user's files, and from the overrides.
    """
    user_values = {key: value for layer in user_layers for key, value in layer.values.items()}
    chosen_groups = {group for layer in user_layers for group in layer.choices}
    # In an earlier release, a user could set keys of the third model of `recommended`.
    uses_recipe_ensemble = "model.members" not in user_values and "model" not in chosen_groups
    sets_third_member = any(key.startswith("model.members.2.") for key in user_values)
    if name == "recommended" and uses_recipe_ensemble and sets_third_member:
        log.warning(
            "You have set a key under model.members.2, the third model of the ensemble. Such keys "
            "exist only in the earlier recipe recommended_v1. So this run uses "
            "experiment=recommended_v1 in place of experiment=recommended. You need to do nothing."
        )
        return read_recipe("recommended_v1")
    recipe = read_recipe(name)
    uses_recipe_val_fraction = (
        "protocol.val_fraction" not in user_values and "protocol" not in chosen_groups
    )
    if (
        name in _RECIPES_THAT_HAD_VALIDATION
        and uses_recipe_val_fraction
        and _needs_validation(user_values)
    ):
        log.warning(
            f"Your settings need validation trials, but the recipe {name} has none. So this run "
            f"uses protocol.val_fraction={_EARLIER_VAL_FRACTION}. You need to do nothing."
        )
        recipe.values["protocol.val_fraction"] = _EARLIER_VAL_FRACTION
    return recipe


def _needs_validation(values: dict[str, object]) -> bool:
    """Return whether a setting needs validation trials, as `optim.patience` does.

    `values` contains the user's settings by dotted key.
    """
    callbacks_and_scheduler = str([values.get("trainer.callbacks"), values.get("optim.scheduler")])
    return bool(
        values.get("optim.patience")
        or values.get("model.sharpness")
        or values.get("optim.select") in ("loss", "accuracy")
        or values.get("optim.schedule") == "plateau"
        or "val/" in callbacks_and_scheduler
        or "ReduceLROnPlateau" in callbacks_and_scheduler
    )
