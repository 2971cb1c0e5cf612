"""This module translates a key that a user types into its path in the nested config.

Most keys are their own path. The others name an entry of a list by its class: for example,
`preprocess.notch.frequency` may stand for `preprocess.steps.0.frequency`.
"""

from omegaconf import DictConfig

from mi_lightning.config.catalog import builtin_classes, is_import_path, short_name
from mi_lightning.config.layering import OPTIONAL_GROUPS
from mi_lightning.config.presets import choices
from mi_lightning.errors import UserError, suggestion


def paths_for_key(key: str, config: DictConfig) -> list[str]:
    """Return the dotted paths in the nested `config` that must be changed to set `key`.

    Most keys are their own path. But `preprocess.notch.frequency` becomes
    `preprocess.steps.0.frequency` if `notch` is the first step.

    Args:
        key: A dotted key from a file or an override.
        config: The config as it has been merged so far.

    Returns:
        One path, except that `preprocess.causal` stands for the `causal` key of every filter.

    Raises:
        UserError: If the key belongs to something that is switched off, as `pretrain.epochs` does
            with `pretrain=none`.
    """
    if key == "preprocess.causal":
        return _causal_paths(config)
    group, _, rest = key.partition(".")
    if group in OPTIONAL_GROUPS and config[group] is None:
        example = f"{group}={OPTIONAL_GROUPS[group]}"
        raise UserError(
            f"{key} has no effect while {group}=none. Remove the key, or switch {group} on, for "
            f"example with {example}. `mi-lightning list {group}` explains the options."
        )
    if group == "preprocess":
        return [_step_path(key, config)]
    if group in ("objective", "augment"):
        # A key may name a user's class by module and class, as in `augment.my.Clip.limit`. The
        # config stores that value as `augment.clip.limit`.
        chosen_classes = list(config.defaults[group])  # As in Hydra, `defaults` lists the choices.
        rest = _shorten_import_path(rest, chosen_classes)
        class_name = rest.partition(".")[0]
        _require_switched_on(key, class_name, config)
        return [f"{group}.{rest}"]
    return [key]


def _causal_paths(config: DictConfig) -> list[str]:
    """Return the path of the `causal` key of every filter among the preprocessing steps.

    This also changes `config`: a step that is only a name, such as `"notch"`, becomes `{"name":
    "notch"}`, so that a key can be added to the step.
    """
    filters = [name for name, step in builtin_classes("step").items() if "causal" in step.arguments]
    paths = []
    for position, step in enumerate(config.preprocess.steps):
        if isinstance(step, str):
            step = config.preprocess.steps[position] = {"name": step}
        if step.get("name") in filters or "causal" in step:
            paths.append(f"preprocess.steps.{position}.causal")
    if not paths:
        raise UserError(
            "preprocess.causal has no effect, because no step is a filter. Remove the key, or add "
            "a filter such as bandpass to preprocess."
        )
    return paths


def _step_path(key: str, config: DictConfig) -> str:
    """Return a `preprocess` key with the step's name replaced by its position in the list.

    For example, `preprocess.notch.frequency` may become `preprocess.steps.0.frequency`.
    """
    step_names = [
        str(step if isinstance(step, str) else step.get("name", step.get("_target_")))
        for step in config.preprocess.steps
    ]
    # A user's own step can be named by its import path, as in `preprocess.my.Clip.share`. The dot
    # in `my.Clip` would confuse the splitting below, so that path is first shortened to `clip`.
    possible_import_paths = [*config.defaults.preprocess, *step_names]
    _, _, rest = key.partition(".")
    rest = _shorten_import_path(rest, possible_import_paths)
    name, dot, argument = rest.partition(".")
    if name == "steps":
        return key
    short_names = [short_name(step_name) for step_name in step_names]
    if name not in short_names:
        hint = suggestion(name, ["steps", *short_names])
        raise UserError(f"Cannot set {key}, because preprocess has no step '{name}'. {hint}")
    position = short_names.index(name)
    if short_names.count(name) > 1:
        raise UserError(
            f"{key} is ambiguous, because the step '{name}' runs more than once. Use the step's "
            f"position in the list, counted from 0, as in preprocess.steps.{position}.{argument}."
        )
    return f"preprocess.steps.{position}{dot}{argument}"


def _shorten_import_path(key: str, class_names: list[str]) -> str:
    """Replace the module and class at the start of `key` by the class's short name.

    For example, `my.Clip.limit` is the argument `limit` of the class `Clip` in `my.py`. It becomes
    `clip.limit`, if "my.Clip" is in `class_names`.
    """
    for path in filter(is_import_path, class_names):
        if key.startswith(f"{path}."):
            key = short_name(path) + key.removeprefix(path)
    return key


def _require_switched_on(key: str, name: str, config: DictConfig) -> None:
    """Raise a UserError if `key` belongs to a loss term or an augmentation that is not in use.

    For example, the key `augment.sr.segments` belongs to the augmentation whose `name` is "sr". So
    that key needs `augment=sr`.
    """
    group = key.partition(".")[0]
    if name in config[group]:
        return
    if name not in choices(group):
        valid_names = dict.fromkeys([*config[group], *choices(group)])
        raise UserError(f"Unknown key '{key}'. {suggestion(name, valid_names)}")
    kind = "loss term" if group == "objective" else "augmentation"
    raise UserError(
        f"{key} has no effect, because the {kind} {name} is not switched on. To switch it on, add "
        f"'{group}=[{name}]'."
    )
