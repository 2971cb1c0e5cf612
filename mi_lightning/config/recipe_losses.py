"""Says what a recipe loses when a later choice replaces one of its groups."""

from collections.abc import Sequence
from typing import Any

from mi_lightning.config.layering import LIST_GROUPS, Layer
from mi_lightning.config.overrides import as_override_text
from mi_lightning.errors import listing

# One model's arguments mean nothing to another, and the launcher changes no result.
_EXPECTED_TO_GO = ("model", "launcher")


def recipe_losses(
    group: str, recipes: Sequence[Layer], values: dict[str, Any], given: set[str]
) -> list[str]:
    """A note if the recipe had parts or keys in `group` that the resolved `values` lack.

    Args:
        group: A group whose choice was made after the recipe.
        recipes: The recipe, after those that it builds on.
        values: The resolved config.
        given: The keys that were set after that choice, which are therefore not lost.
    """
    choice = values["defaults"][group]
    if group in _EXPECTED_TO_GO or choice in ([], "none"):  # to choose none is to ask for the loss
        return []
    parts: list[str] = []
    keys: dict[str, Any] = {}
    for recipe in recipes:
        if group in recipe.choices:
            chosen = recipe.choices[group]
            parts, keys = (chosen if isinstance(chosen, list) else [chosen]), {}
        keys |= {k: v for k, v in recipe.values.items() if k.startswith(f"{group}.")}
    lost = [part for part in parts if group in LIST_GROUPS and part not in (*choice, "none")]
    if group == "pretrain" and choice in ("decoder", "starter"):
        keys.pop("pretrain.epochs", None)  # their pre-training is already done
    for key, value in keys.items():
        if key not in given and _look_up(values, key) != value:
            lost.append(f"{key}={as_override_text(value)}")
    if not lost:
        return []
    typed = as_override_text(choice[0] if group in LIST_GROUPS and len(choice) == 1 else choice)
    note = f"{group}={typed} replaces the recipe's {group}, so the run does without: "
    note += f"{listing(lost)}."
    if group == "preprocess" and "live" in choice:
        note += " To make the recipe's own filters causal, use preprocess.causal=true instead."
    return [note]


def _look_up(values: Any, key: str) -> Any:
    """The value at a dotted key, or None. A preprocessing step goes by its name."""
    for name in key.split("."):
        if not isinstance(values, dict):
            return None
        steps = {
            step.get("name"): step for step in values.get("steps", []) if isinstance(step, dict)
        }
        values = (steps | values).get(name)
    return values
