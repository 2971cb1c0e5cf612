"""This module keeps old commands working after a recipe (a named set of settings) has changed."""

import logging
from collections.abc import Sequence

from mi_lightning.config.layering import SettingsSource, read_recipe

log = logging.getLogger(__name__)

# In an earlier release, these recipes set this share of the trials aside for validation.
_RECIPES_THAT_HAD_VALIDATION = ("cltnet_2a_loso", "cltnet_2b_loso")
_EARLIER_VAL_FRACTION = 0.3


def read_compatible_recipe(name: str, user_sources: Sequence[SettingsSource]) -> SettingsSource:
    """Read the recipe (a named set of settings) that `experiment=NAME` chooses.

    Some recipes have changed since an earlier release. If the user has set a key that works only
    with the earlier version, this returns that version and logs a warning.

    Args:
        name: A choice of `experiment`, or a YAML file's path.
        user_sources: The settings from each of the user's files, and from the command line.
    """
    user_values = {key: value for source in user_sources for key, value in source.values.items()}
    # A choice such as `model=eegnet` replaces that whole part (group) of the recipe.
    replaced_groups = {group for source in user_sources for group in source.choices}
    # In an earlier release, a user could set keys of the third model of `recommended`.
    uses_recipe_ensemble = "model.members" not in user_values and "model" not in replaced_groups
    sets_third_member = any(key.startswith("model.members.2.") for key in user_values)
    if name == "recommended" and uses_recipe_ensemble and sets_third_member:
        log.warning(
            "You have set a key under model.members.2, the third model of the ensemble. An earlier "
            "release of experiment=recommended had three other models. To keep old commands "
            "working, this run uses that earlier ensemble, which is now called "
            "experiment=recommended_v1. No action is needed."
        )
        return read_recipe("recommended_v1")
    recipe = read_recipe(name)
    uses_recipe_val_fraction = (
        "protocol.val_fraction" not in user_values and "protocol" not in replaced_groups
    )
    if (
        name in _RECIPES_THAT_HAD_VALIDATION
        and uses_recipe_val_fraction
        and _needs_validation(user_values)
    ):
        log.warning(
            f"Your settings need validation trials, but experiment={name} sets no trials aside "
            f"for validation. So this run uses protocol.val_fraction={_EARLIER_VAL_FRACTION}. No "
            "action is needed."
        )
        recipe.values["protocol.val_fraction"] = _EARLIER_VAL_FRACTION
    return recipe


def _needs_validation(values: dict[str, object]) -> bool:
    """Return whether a setting needs validation trials, as `optim.patience` does.

    `values` contains the user's settings by dotted key.
    """
    # These settings may be nested, so their text is searched for a metric such as "val/loss".
    callbacks_and_scheduler = str([values.get("trainer.callbacks"), values.get("optim.scheduler")])
    return bool(
        values.get("optim.patience")
        or values.get("model.sharpness")  # weights an ensemble's models by validation accuracy
        or values.get("optim.select") in ("loss", "accuracy")
        or values.get("optim.schedule") == "plateau"
        or "val/" in callbacks_and_scheduler
        or "ReduceLROnPlateau" in callbacks_and_scheduler
    )
