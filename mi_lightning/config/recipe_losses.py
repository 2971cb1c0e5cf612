"""This module tells the user which settings of `experiment=NAME` a later argument discards.

`experiment=NAME` chooses a recipe, which is a named set of settings. For example, in
`experiment=imagery preprocess=live`, the choice `live` replaces the whole config group
`preprocess`, and so discards the alignment step of the recipe `imagery`.
"""

from collections.abc import Sequence
from typing import Any

from mi_lightning.config.layering import LIST_GROUPS, Layer
from mi_lightning.config.overrides import as_override_text
from mi_lightning.errors import format_list

# One model's arguments mean nothing to another, and the launcher changes no result.
_GROUPS_WITHOUT_NOTE = ("model", "launcher")


def describe_lost_settings(
    group: str, recipes: Sequence[Layer], values: dict[str, Any], given_keys: set[str]
) -> list[str]:
    """Return a note that lists the recipe's settings which a later choice in `group` discarded.

    A recipe is a named set of settings. For example, in `experiment=imagery preprocess=live`, the
    choice `live` in the group `preprocess` discards the alignment step of the recipe `imagery`. The
    result is a list with one note, or an empty list if nothing needs to be reported.

    Args:
        group: A group whose choice was made after the recipe.
        recipes: The recipe, preceded by those that it builds on.
        values: The resolved config, as nested plain values.
        given_keys: The keys that were set after that choice, which are therefore not lost.
    """
    choice = values["defaults"][group]
    # A user who switches a group off expects to lose its settings.
    if group in _GROUPS_WITHOUT_NOTE or choice in ([], "none"):
        return []
    recipe_choices, recipe_values = _recipe_settings(group, recipes)
    if group == "pretrain" and choice in ("decoder", "starter"):
        recipe_values.pop("pretrain.epochs", None)  # A saved decoder is already pre-trained.
    lost = []
    if group in LIST_GROUPS:
        lost += [name for name in recipe_choices if name not in (*choice, "none")]
    for key, value in recipe_values.items():
        if key not in given_keys and _look_up(values, key) != value:
            lost.append(f"{key}={as_override_text(value)}")
    if not lost:
        return []
    shown_choice = choice[0] if group in LIST_GROUPS and len(choice) == 1 else choice
    note = (
        f"{group}={as_override_text(shown_choice)} replaces the recipe's {group} settings, so the "
        f"run does not use these: {format_list(lost)}."
    )
    if group == "preprocess" and "live" in choice:
        note += " To make the recipe's own filters causal, use preprocess.causal=true instead."
    return [note]


def _recipe_settings(group: str, recipes: Sequence[Layer]) -> tuple[list[str], dict[str, Any]]:
    """Return the choices that `recipes` make in `group`, and the values they set, by dotted key.

    A recipe is a named set of settings, chosen with `experiment=NAME`. In `model=eegnet`, the group
    is `model` and the choice is `eegnet`. A dotted key is a name such as `model.dropout`.
    """
    choices: list[str] = []
    values: dict[str, Any] = {}
    for recipe in recipes:
        if group in recipe.choices:
            choice = recipe.choices[group]
            choices = choice if isinstance(choice, list) else [choice]
            values = {}
        for key, value in recipe.values.items():
            if key.startswith(f"{group}."):
                values[key] = value
    return choices, values


def _look_up(values: Any, key: str) -> Any:
    """Return the value at a dotted key in nested dicts, or None if there is no such value.

    The key may contain the name of a preprocessing step, as in `preprocess.bandpass.low`.
    """
    for name in key.split("."):
        if not isinstance(values, dict):
            return None
        steps_by_name = {
            step.get("name"): step for step in values.get("steps", []) if isinstance(step, dict)
        }
        values = (steps_by_name | values).get(name)
    return values
