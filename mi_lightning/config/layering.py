"""This module reads the settings of one config file, or of the command line.

The result is a `SettingsSource`. `compose.py` then merges the settings of several such sources.
"""

import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mi_lightning.config.presets import groups, preset
from mi_lightning.config.yaml_file import read_yaml
from mi_lightning.errors import UserError, suggestion

log = logging.getLogger(__name__)

# These groups take several choices at once.
MULTI_CHOICE_GROUPS = ("objective", "augment", "preprocess")
# These groups can be switched off with the choice `none`. Messages suggest the choice given here.
OPTIONAL_GROUPS = {"pretrain": "others", "adapt": "causal"}
# Each of these mappings is one value: a later source replaces it, and does not merge with it.
_UNMERGED_KEYS = (
    "data.events",
    "sweep.space",
    "sweep.rows",
    "launcher.sbatch",
    "paper",
    "chosen_by",
    "optim.optimizer",
    "optim.scheduler",
    "pretrain.data",
)
# In these groups, setting `name` also makes the choice of that name.
_GROUPS_CHOSEN_BY_NAME = ("model", "protocol", "launcher", "pretrain", "adapt")


@dataclass
class SettingsSource:
    """The settings from one place: a file, the command line or a recipe (a named set of settings).

    Attributes:
        choices: The choice in each group, such as `{"model": "eegnet"}`.
        values: The values by dotted key, such as `{"model.dropout": 0.4}`.
    """

    choices: dict[str, Any] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)

    @property
    def is_saved_config(self) -> bool:
        """Whether these settings are a complete config that a run saved, and not a user's input."""
        return "format_version" in self.values


def is_yaml(text: str) -> bool:
    """Return whether `text` ends in `.yaml` or `.yml`, in any letter case."""
    return text.lower().endswith((".yaml", ".yml"))


def read_settings_source(path: Path) -> SettingsSource:
    """Read the settings in the YAML file at `path`, and warn if the file is empty."""
    settings = read_yaml(path)
    if not settings:
        log.warning(f"{path} contains no settings, so it has no effect.")
    # A hyperparameter search saves its best settings as best.yaml, with the search's name under
    # `chosen_by`. Old files (`format_version: 1`) lack that name, so the folder's name is used.
    if path.name == "best.yaml" and settings.get("format_version") == 1:
        search_name = path.absolute().parent.name
        settings["chosen_by"] = {"search": search_name}
    return make_settings_source(settings)


def read_recipe(name: str) -> SettingsSource:
    """Read a recipe, which is the named set of settings that `experiment=NAME` chooses.

    `name` is a file's name in `conf/experiment/`, such as `imagery`, or the path of a YAML file.
    """
    if is_yaml(name):
        return read_settings_source(Path(name).expanduser())
    return make_settings_source(preset("experiment", name))


def make_settings_source(settings: dict[str, Any]) -> SettingsSource:
    """Separate settings into choices, such as which model to use, and values, such as its depth.

    For example, `{"model": "eegnet", "optim": {"lr": 0.1}}` has the choices `{"model": "eegnet"}`
    and the values `{"optim.lr": 0.1}`. A file may also put its choices under the key
    `defaults`, as in `defaults: {model: eegnet}`.

    Args:
        settings: The content of a YAML file, or the parsed overrides of a command line.
    """
    settings = dict(settings)
    choices = _choices_from_defaults(settings.pop("defaults", {}))
    values: dict[str, Any] = {}
    for key, value in settings.items():
        offers_choices = key in groups()  # This is true for "model", and false for "seeds".
        if not offers_choices or isinstance(value, dict):
            values |= _flatten(str(key), value)  # as for `seeds: [0]` or `optim: {lr: 0.1}`
            if key in ("objective", "augment") and key not in choices:
                # Setting the values of `augment: {noise: {...}}` also switches `noise` on.
                choices[key] = list(value.keys())
        elif key == "preprocess" and _is_list_of_steps(value):
            # The steps are written out in full, so no named list of steps is loaded.
            choices[key] = "none"
            values["preprocess.steps"] = [
                step if isinstance(step, dict) else {"name": step} for step in value
            ]
        else:
            choices[key] = value
    if "model._target_" in values:  # This is Hydra's way to name the model's Python class.
        values["model.name"] = values.pop("model._target_")
    for group in _GROUPS_CHOSEN_BY_NAME:  # `model.name=eegnet` also means `model=eegnet`.
        if f"{group}.name" in values:
            choices.setdefault(group, values[f"{group}.name"])
    return SettingsSource(choices, values)


def _is_list_of_steps(value: Any) -> bool:
    """Return whether `value` is a list in which at least one preprocessing step is a mapping.

    This is True for `[{"name": "bandpass", "low": 8}]`, and False for `["bandpass"]`.
    """
    return isinstance(value, list) and any(isinstance(item, dict) for item in value)


def _choices_from_defaults(defaults: Any) -> dict[str, Any]:
    """Return the choices in a YAML file's `defaults:`, such as `{"model": "eegnet"}`.

    `defaults` is a mapping, or a list of mappings in Hydra's style.
    """
    entries = defaults if isinstance(defaults, list) else [defaults]
    choices = {}
    for entry in entries:
        if entry == "_self_":
            continue
        if not isinstance(entry, dict):
            raise UserError(
                f"Cannot read the entry '{entry}' under 'defaults:' in a YAML file. Each entry "
                "must be a key with the option that you choose for it, such as 'model: eegnet'."
            )
        for key, choice in entry.items():
            group = str(key).removeprefix("override").strip(" /")
            if group not in groups():
                raise UserError(f"Unknown group '{group}'. {suggestion(group, groups())}")
            choices[group] = choice
    return choices


def _flatten(key: str, value: Any) -> dict[str, Any]:
    """Return the nested values under `key` as a flat dict with dotted keys.

    For example, `_flatten("model", {"depth": 2})` returns `{"model.depth": 2}`. A mapping that
    counts as one value, such as `data.events`, is not split into its entries.
    """
    is_single_value = (
        not isinstance(value, dict)
        or key in _UNMERGED_KEYS
        or key.startswith("trainer.")  # Such a mapping describes one object, such as a logger.
        or (key.startswith("model.") and not value)  # An empty mapping would otherwise vanish.
    )
    if is_single_value:
        return {key: value}
    flat: dict[str, Any] = {}
    for name, item in value.items():
        flat |= _flatten(f"{key}.{name}", item)
    return flat
