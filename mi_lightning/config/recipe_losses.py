"""This module tells the user which settings of `experiment=NAME` a later argument discards.

`experiment=NAME` chooses a recipe, which is a named set of settings. For example, in
`experiment=imagery preprocess=live`, the choice `live` replaces the whole config group
`preprocess`, and so discards the alignment step of the recipe `imagery`.
"""

from collections.abc import Sequence
from typing import Any

from mi_lightning.config.layering import MULTI_CHOICE_GROUPS, SettingsSource
from mi_lightning.config.overrides import as_override_text
from mi_lightning.errors import format_list

# One model's arguments mean nothing to another, and the launcher changes no result.
_GROUPS_WITHOUT_NOTE = ("model", "launcher")


def describe_lost_settings(
    group: str, recipes: Sequence[SettingsSource], values: dict[str, Any], given_keys: set[str]
) -> list[str]:
    """Return a note on the settings from `experiment=NAME` that a later argument discarded.

    For example, in `experiment=imagery preprocess=live`, the second argument replaces all the
    preprocessing steps, so the alignment step of `imagery` is lost. The result is a list with one
    note, or an empty list.

    Args:
        group: The part of the config that the later argument replaced, such as "preprocess".
        recipes: The named sets of settings that `experiment=NAME` loaded. The last is NAME itself,
            and the others are its parents.
        values: The merged config, as nested dicts.
        given_keys: The keys that were set after that argument, which are therefore not lost.
    """
    choice = values["defaults"][group]  # "defaults" holds the final choices, such as ["live"].
    # A user who switches a group off expects to lose its settings.
    if group in _GROUPS_WITHOUT_NOTE or choice in ([], "none"):
        return []
    recipe_choices, recipe_values = _recipe_settings(group, recipes)
    starts_from_trained_decoder = group == "pretrain" and choice in ("decoder", "starter")
    if starts_from_trained_decoder:  # No pre-training runs, so its epochs are not missed.
        recipe_values.pop("pretrain.epochs", None)
    lost = []
    if group in MULTI_CHOICE_GROUPS:
        lost += [name for name in recipe_choices if name not in (*choice, "none")]
    for key, value in recipe_values.items():
        if key not in given_keys and _look_up(values, key) != value:
            lost.append(f"{key}={as_override_text(value)}")
    if not lost:
        return []
    shown_choice = choice[0] if group in MULTI_CHOICE_GROUPS and len(choice) == 1 else choice
    note = (
        f"{group}={as_override_text(shown_choice)} replaces the recipe's {group} settings, and "
        "starts again from the default values. (The recipe is the set of settings that "
        "experiment=NAME loads.) So the run loses these choices or values of the recipe: "
        f"{format_list(lost)}."
    )
    if group == "preprocess" and "live" in choice:
        note += (
            " To keep the recipe's preprocessing steps and only make their filters causal, use "
            "preprocess.causal=true instead of choosing live."
        )
    return [note]


def _recipe_settings(
    group: str, recipes: Sequence[SettingsSource]
) -> tuple[list[str], dict[str, Any]]:
    """Return the chosen names and the values that `recipes` give for one part of the config.

    A recipe is a named set of settings. Suppose that it contains `augment=shift` and
    `augment.shift.seconds=0.1`. Then the result for `group="augment"` is `(["shift"],
    {"augment.shift.seconds": 0.1})`.
    """
    choices: list[str] = []
    values: dict[str, Any] = {}
    for recipe in recipes:
        if group in recipe.choices:
            choice = recipe.choices[group]
            choices = choice if isinstance(choice, list) else [choice]
            values = {}  # A new choice discards the values from earlier recipes.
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
