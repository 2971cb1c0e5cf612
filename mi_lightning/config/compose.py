"""This module merges defaults, config files and command-line settings into one checked `Config`.

The layers are `conf/config.yaml`, a recipe (`experiment=NAME`), the user's files and the
overrides, and later layers win. A layer contains choices, such as `model=eegnet`, and values, such
as `model.dropout=0.4`.

A choice discards what earlier layers set in its group. Hydra's own composition would merge the
two, and so give one network another's arguments. Therefore only Hydra's override grammar is used.
"""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mi_lightning.config.catalog import is_import_path, short_name
from mi_lightning.config.completion import check_and_add_defaults
from mi_lightning.config.execution import Sweep
from mi_lightning.config.key_paths import paths_for_key
from mi_lightning.config.layering import (
    MULTI_CHOICE_GROUPS,
    OPTIONAL_GROUPS,
    SettingsLayer,
    is_yaml,
    make_settings_layer,
    read_recipe,
    read_settings_layer,
)
from mi_lightning.config.model import mark_estimators, resolve_model
from mi_lightning.config.naming import NETWORK_GROUPS, grid_names
from mi_lightning.config.overrides import parse, parse_grid
from mi_lightning.config.presets import CONF, builtin_choices, preset, warn_if_user_file_is_ignored
from mi_lightning.config.recipe_losses import describe_lost_settings
from mi_lightning.config.released_recipes import read_compatible_recipe
from mi_lightning.config.schema import Config
from mi_lightning.config.section import validate
from mi_lightning.errors import UserError, without_password

log = logging.getLogger(__name__)

# References that refer to each other can multiply into a huge text, so their number is limited.
MAX_REFERENCES = 25
_REFERENCE = re.compile(r"(?<!\\)\$\{")
_MAX_RECIPE_DEPTH = 8
# In these groups every choice starts from this one, so its file needs only the keys that differ.
_BASE_CHOICE_BY_GROUP = {"optim": "adam", "trainer": "default"}


def compose(arguments: Sequence[str] = ()) -> Config:
    """Return the checked config that command-line arguments describe.

    Args:
        arguments: Overrides such as `model=eegnet`, and the paths of YAML files.

    Raises:
        UserError: If a setting is unknown, invalid or in conflict with another.
    """
    file_layers, overrides = _split_files_and_overrides(arguments)
    command_line = make_settings_layer(parse(overrides))
    config = build([*file_layers, command_line])
    _report_unused_network_settings([config], command_line)
    return config


def compose_without_imports(arguments: Sequence[str]) -> Config:
    """Return the config that `arguments` describe, without importing any Python class.

    Unlike `compose`, this neither checks the arguments of the classes that the config names (such
    as the model's class), nor adds their defaults.
    """
    file_layers, overrides = _split_files_and_overrides(arguments)
    return assemble([*file_layers, make_settings_layer(parse(overrides))])


def compose_grid(arguments: Sequence[str]) -> list[Config]:
    """Return a checked config for each combination of values, for `mi-lightning train -m`.

    Args:
        arguments: As for `compose`, but an override may list values: `model=eegnet,cltnet`.

    Returns:
        The configs. If there are several, each is named after the settings in which it differs from
        the others, such as `eegnet` and `cltnet`. `mi-lightning compare` names its methods in the
        same way.
    """
    file_layers, overrides = _split_files_and_overrides(arguments)
    configs, varied_settings = [], []
    for settings, varied_keys in parse_grid(overrides):
        command_line = make_settings_layer(settings)
        configs.append(build([*file_layers, command_line]))
        varied_settings.append({key: settings[key] for key in varied_keys})
    if len(configs) > 1:
        names = grid_names([config.model_dump(mode="json") for config in configs], varied_settings)
        configs = [
            config.model_copy(update={"name": name})
            for config, name in zip(configs, names, strict=True)
        ]
    _report_unused_network_settings(configs, command_line)
    return configs


def refuse_sweep_section(config: Config) -> Config:
    """Return `config` unchanged, or raise a UserError if it has a `sweep` section."""
    if config.sweep:
        raise UserError(
            "This config contains a sweep section (a list of settings to try), which a single "
            "training run cannot use. Run the config with `mi-lightning sweep`, or remove the "
            "sweep.* keys."
        )
    return config


def with_settings(config: Config, settings: dict[str, Any]) -> Config:
    """Return a checked copy of `config` in which `settings` replace the earlier values.

    Args:
        config: The config to start from.
        settings: Values and choices by dotted key, such as `{"optim.lr": 0.01}`.
    """
    return build([make_settings_layer(as_dict(config)), make_settings_layer(settings)])


def as_dict(config: Config) -> dict[str, Any]:
    """Return `config` as nested dicts and lists, from which `build` can recreate the config."""
    values = config.model_dump(mode="json")
    return _escape_references({key: value for key, value in values.items() if value is not None})


def as_yaml(config: Config) -> str:
    """Return `config` as the text of a run's `config.yaml`, without passwords or `run_dir`."""
    return yaml.safe_dump(as_shareable_dict(config), sort_keys=False, allow_unicode=True)


def as_shareable_dict(config: Config) -> dict[str, Any]:
    """Return `config` as nested dicts and lists that are safe to store and to share.

    Passwords are removed from URLs. `run_dir` is removed too, because a second run could not use
    the same folder.
    """
    values = as_dict(config)
    values.pop("run_dir", None)
    for group, key in (("tracking", "uri"), ("sweep", "storage")):
        if values.get(group, {}).get(key):
            values[group][key] = without_password(values[group][key])
    return values


def build(layers: Sequence[SettingsLayer]) -> Config:
    """Merge layers into a config, and complete the arguments of the Python classes that it names.

    A layer is one source of settings, such as a YAML file or the command line. Each class is
    imported, its arguments are checked, and their defaults are added.

    Args:
        layers: The user's files and overrides. Later ones win.
    """
    is_old_format = any(layer.values.get("format_version") in (1, 2) for layer in layers)
    return check_and_add_defaults(assemble(layers, may_import=True), is_old_format)


def assemble(layers: Sequence[SettingsLayer], may_import: bool = False) -> Config:
    """Merge the user's settings with the defaults, and return the validated config.

    Unlike `build`, this does not check the arguments of the Python classes that the config names.

    Args:
        layers: The settings from each of the user's files, and from the overrides. Later ones win.
        may_import: Whether to import a user's model, to see if it is a neural network or a
            scikit-learn estimator. No other class is imported in either case.
    """
    recipes = _read_chosen_recipes(layers)  # the named settings that `experiment=NAME` brings
    all_layers = _order_layers(recipes, layers)
    default_values = _load_chosen_presets(all_layers)
    values, given_keys = _apply_layers(default_values, all_layers)
    _apply_earliest_tmin(values, all_layers)
    model = resolve_model(values["model"])
    if may_import:
        model = mark_estimators(model)
    config = validate(Config, values | {"model": model})

    config.given_keys.update(given_keys)
    if recipes:
        for group in _groups_reset_by_user(all_layers, n_user_layers=len(layers)):
            config.lost_settings_notes.extend(
                describe_lost_settings(group, recipes, values, given_keys)
            )
    if "optim.lr" in given_keys and _optimizer_has_other_lr(values["optim"]):
        log.warning(
            "optim.lr has no effect, because optim.optimizer sets its own "
            f"lr={config.optim.lr:g}. To use optim.lr, remove lr from optim.optimizer."
        )
    return config


def _groups_reset_by_user(all_layers: Sequence[SettingsLayer], n_user_layers: int) -> list[str]:
    """Return the parts of the config, such as `model`, whose earlier values the user discarded.

    A choice such as `model=eegnet` discards all earlier `model.*` values. The last `n_user_layers`
    entries of `all_layers` are the user's files and overrides.
    """
    first_user_index = len(all_layers) - n_user_layers
    groups = all_layers[0].choices  # The defaults make a choice in every group.
    return [group for group in groups if _last_reset_index(all_layers, group) >= first_user_index]


def _optimizer_has_other_lr(optim: dict[str, Any]) -> bool:
    """Return whether `optim.optimizer` contains an `lr` that differs from `optim.lr`."""
    optimizer = optim.get("optimizer")
    return isinstance(optimizer, dict) and "lr" in optimizer and optimizer["lr"] != optim["lr"]


def _order_layers(
    recipes: Sequence[SettingsLayer], layers: Sequence[SettingsLayer]
) -> list[SettingsLayer]:
    """Return all layers of settings, from the lowest priority to the highest.

    A layer is one source of settings, such as a YAML file or the command line. A recipe is a named
    set of settings, chosen with `experiment=NAME`.

    The order is `conf/config.yaml`, the choices that the data set prefers, `recipes`, and the
    user's `layers`.
    """
    all_layers = [read_settings_layer(CONF / "config.yaml"), *recipes, *layers]
    data_name = _single_choice("data", _last_choice(all_layers, "data"))
    data = _load_preset("data", data_name, all_layers)
    # A data set may prefer other choices. For example, one with a single session sets the protocol.
    all_layers.insert(1, make_settings_layer({"defaults": data.get("defaults", {})}))
    if len(_REFERENCE.findall(str([layer.values for layer in all_layers]))) > MAX_REFERENCES:
        raise UserError(
            f"The config is over the limit of {MAX_REFERENCES} ${{...}} references. Replace some "
            "of the references by the values that they refer to."
        )
    return all_layers


def _load_chosen_presets(all_layers: Sequence[SettingsLayer]) -> dict[str, Any]:
    """Return the default values of the chosen model, the chosen data set, and so on.

    If several files or overrides in `all_layers` choose a model, the last one wins. For
    `model=eegnet`, the result is `{"defaults": {"model": "eegnet", ...}, "model": {...}, ...}`.
    """
    values: dict[str, Any] = {"defaults": {}}
    for group in all_layers[0].choices:  # such as "model" and "data"
        choice_name, group_values = _load_group(group, _last_choice(all_layers, group), all_layers)
        values["defaults"][group] = choice_name
        values[group] = group_values
    return values


def _apply_layers(
    default_values: dict[str, Any], all_layers: Sequence[SettingsLayer]
) -> tuple[dict[str, Any], set[str]]:
    """Overwrite the default values with the values from files and overrides, and resolve `${...}`.

    A value such as `model.dropout` is skipped if a later layer chooses another model.

    Args:
        default_values: The nested default values of the chosen model, data set and so on.
        all_layers: The settings from each file and from the overrides. The first entry is the
            built-in `conf/config.yaml`, and later ones win.

    Returns:
        The nested values, and the dotted keys that were set explicitly. A key does not count as
        set if it comes only from `conf/config.yaml` or from a config that a run saved.
    """
    reset_index_by_group = {
        group: _last_reset_index(all_layers, group) for group in all_layers[0].choices
    }
    given_keys = set()
    try:
        merged = OmegaConf.create(default_values)
        for index, layer in enumerate(all_layers):
            for key, value in layer.values.items():
                group = key.split(".")[0]
                is_discarded_by_later_choice = index < reset_index_by_group.get(group, 0)
                if is_discarded_by_later_choice:
                    continue
                for path in paths_for_key(key, merged):
                    OmegaConf.update(merged, path, value, merge=False)
                if index > 0 and not layer.is_saved_config:
                    given_keys.add(key)
        values: Any = OmegaConf.to_container(merged, resolve=True)
    except (OmegaConfBaseException, IndexError, TypeError, ValueError, RecursionError) as error:
        # OmegaConf appends indented lines about its own internals, which would not help a user.
        raise UserError(str(error).split("\n    ")[0]) from None
    return values, given_keys


def _apply_earliest_tmin(values: dict[str, Any], all_layers: Sequence[SettingsLayer]) -> None:
    """Raise `data.tmin` in `values` to at least `earliest_tmin`, unless it was set explicitly.

    Choosing a data set, as in `data=bci2a`, resets all `data.*` keys. `earliest_tmin` is not one
    of them, so a file can use it to delay the trials of any data set that is chosen later.
    """
    layers_since_data_choice = all_layers[_last_reset_index(all_layers, "data") :]
    if any("data.tmin" in layer.values for layer in layers_since_data_choice):
        return
    earliest, tmin = values["earliest_tmin"], values["data"].get("tmin", 0)
    # A value of the wrong type is left for validation to report.
    if isinstance(earliest, int | float) and isinstance(tmin, int | float):
        values["data"]["tmin"] = max(earliest, tmin)


def _split_files_and_overrides(arguments: Sequence[str]) -> tuple[list[SettingsLayer], list[str]]:
    """Read the settings of each YAML file in `arguments`. Return them and the other arguments."""
    file_layers, overrides = [], []
    for text in arguments:
        # An override such as `experiment=mine.yaml` also ends like a file's name.
        if is_yaml(text) and ("=" not in text or Path(text).is_file()):
            file_layers.append(read_settings_layer(Path(text).expanduser()))
        else:
            overrides.append(text)
    return file_layers, overrides


def _read_chosen_recipes(layers: Sequence[SettingsLayer], depth: int = 0) -> list[SettingsLayer]:
    """Read the recipe (a named set of settings) that `experiment=NAME` chooses, and its parents.

    A recipe can build on a parent recipe, which comes first in the result. For example,
    `experiment=imagery` returns the settings of `plain`, and then those of `imagery`.

    Args:
        layers: The user's files and overrides. In a recursive call, the child recipe.
        depth: The number of recursive calls so far, to detect a recipe that builds on itself.
    """
    name = _last_choice(layers, "experiment")
    is_new_config = depth == 0 and not any(layer.is_saved_config for layer in layers)
    if name is None and is_new_config and _last_choice(layers, "pretrain") == "starter":
        # The starter is the trained decoder that comes with mi-lightning. It needs the model and
        # the preprocessing of this recipe.
        name = "imagery"
    if name in (None, "none"):
        return []
    if depth > _MAX_RECIPE_DEPTH:
        raise UserError(
            f"The recipe '{name}' (a named set of settings, chosen with experiment=) builds on "
            "itself, directly or through other recipes, so it cannot be loaded. In the recipe's "
            "file, change or remove the 'experiment' entry under 'defaults'."
        )
    name = _single_choice("experiment", name)
    # The user's settings may need an older version of the recipe that they chose.
    recipe = read_compatible_recipe(name, layers) if depth == 0 else read_recipe(name)
    parents = _read_chosen_recipes([recipe], depth + 1)
    return [*parents, recipe]


def _last_choice(layers: Sequence[SettingsLayer], group: str) -> Any:
    """Return the last choice that any layer makes in `group`, or None if there is none.

    A layer is one source of settings, such as a YAML file or the command line. For example, if the
    last layer contains `model=eegnet`, the result for the group `model` is "eegnet".
    """
    for layer in reversed(layers):
        if group in layer.choices:
            return layer.choices[group]
    return None


def _last_reset_index(all_layers: Sequence[SettingsLayer], group: str) -> int:
    """Return the index of the last layer that discards the earlier values of `group`, or 0.

    `all_layers` has the settings from each place: the defaults first, then files, and the command
    line last. A layer resets a group, such as `model`, by making a choice in it. For example,
    `model=cltnet` discards the `model.dropout` of an earlier file.
    """
    reset_index = 0
    previous_choice = None
    for index, layer in enumerate(all_layers):
        if group not in layer.choices:
            continue
        choice = layer.choices[group]
        # A file that only repeats the previous choice discards nothing.
        is_command_line = layer is all_layers[-1]
        is_repeated_by_file = choice == previous_choice and not is_command_line
        # Nor does the first choice of a trainer, so that `trainer=ddp` keeps `trainer.max_epochs`.
        was_chosen_after_defaults = any(group in other.choices for other in all_layers[1:index])
        is_first_trainer_choice = group == "trainer" and not was_chosen_after_defaults
        if not (is_repeated_by_file or is_first_trainer_choice):
            reset_index = index
        previous_choice = choice
    return reset_index


def _single_choice(group: str, choice: Any) -> str:
    """Return `choice` as text. Raise a UserError for a list, since `group` allows one choice."""
    if isinstance(choice, list):
        raise UserError(
            f"{group} accepts only one choice, not a list. To train once with each choice, add -m "
            f"and write the choices without brackets: -m {group}=a,b."
        )
    return str(choice)


def _load_group(group: str, choice: Any, all_layers: Sequence[SettingsLayer]) -> tuple[Any, Any]:
    """Return the name and the default values of a choice, such as `eegnet` in the group `model`.

    For example, `optim=adamw` returns `("adamw", {"name": "adamw", "lr": ..., ...})`, and
    `pretrain=none` returns `("none", None)`. `all_layers` has the settings from each file and from
    the command line.
    """
    if group in MULTI_CHOICE_GROUPS:
        return _load_multi_choice_group(group, choice, all_layers)
    if group in OPTIONAL_GROUPS and choice in (None, "none"):
        return "none", None
    name = _single_choice(group, choice)
    values = _load_preset(group, name, all_layers)
    values = {key: value for key, value in values.items() if key != "defaults"}
    if group in _BASE_CHOICE_BY_GROUP:
        # The file of such a choice lists only its differences, as `adamw` does from `adam`.
        base_values = preset(group, _BASE_CHOICE_BY_GROUP[group])
        values = base_values | values
    return name, values


def _load_multi_choice_group(
    group: str, choice: Any, all_layers: Sequence[SettingsLayer]
) -> tuple[list[str], dict[str, Any]]:
    """Return the names and default values of a list of choices, such as `[sr, my.Noise]`.

    Only `preprocess`, `objective` and `augment` take such a list. `all_layers` has the settings
    from each file and from the command line.
    """
    listed = choice if isinstance(choice, list) else [choice]
    names = [str(name) for name in listed if name not in (None, "none")]
    presets = [_load_preset(group, name, all_layers) for name in names]
    if group == "preprocess":
        return names, {"steps": _join_steps(presets)}
    short_names = [short_name(name) for name in names]  # `my.Noise` becomes `noise`.
    if len(set(short_names)) < len(set(names)):
        raise UserError(
            f"Two of the Python classes chosen for {group} ({', '.join(names)}) have the same "
            "class name, apart from letter case. Their config keys would be identical, so rename "
            "one of the classes."
        )
    return names, dict(zip(short_names, presets, strict=True))


def _join_steps(presets: Sequence[dict[str, Any]]) -> list[Any]:
    """Join the preprocessing steps of several files in `conf/preprocess` into one ordered list."""
    steps = []
    for values in presets:
        if set(values) - {"steps"} or not isinstance(values.get("steps", []), list):
            raise UserError(
                "A file in conf/preprocess must contain only the key 'steps', with a list of "
                "preprocessing steps, as in 'steps: [bandpass, zscore]'."
            )
        steps += values.get("steps", [])
    return steps


def _load_preset(group: str, name: str, all_layers: Sequence[SettingsLayer]) -> dict[str, Any]:
    """Return the default values of a choice, such as `name="eegnet"` in `group="model"`.

    The result is empty if the choice is a user's own file in `conf/`, and a saved config in
    `all_layers` already has all its values. That file may have been changed or removed since the
    config was saved, so it is not read.
    """
    if _choice_comes_with_values(group, name, all_layers):
        is_user_file = name not in builtin_choices(group) and not is_import_path(name)
        return {} if is_user_file else preset(group, name)
    warn_if_user_file_is_ignored(group, name)
    return preset(group, name)


def _choice_comes_with_values(group: str, name: str, all_layers: Sequence[SettingsLayer]) -> bool:
    """Return whether the file or command line that chose `group=name` also has all its values.

    That is true of a config that a run saved. It is also true if the settings name the Python class
    themselves, as `augment.mine._target_=my.Noise` does for the choice `augment=mine`.
    """
    for layer in reversed(all_layers):
        if group in layer.choices:
            return layer.is_saved_config or f"{group}.{name}._target_" in layer.values
    return False


def _report_unused_network_settings(configs: Sequence[Config], command_line: SettingsLayer) -> None:
    """Report command-line settings that only neural networks use, if a model is not a network.

    For example, `model=csp_lda augment=sr` raises a UserError. A warning replaces the error in two
    cases: all these settings are under `trainer` or `optim`, or one of `configs` has a network.
    """
    used_groups = {key.split(".")[0] for key in command_line.values}
    for group, choice in command_line.choices.items():
        if choice not in ([], None, "none"):
            used_groups.add(group)
    if any(config.has_zero_calibration_trials for config in configs):
        # `calibration_trials=0` forbids training on the tested person. A classical model then
        # trains on the data that `pretrain` names, so it does use that setting.
        used_groups.discard("pretrain")
    network_groups = [group for group in NETWORK_GROUPS if group in used_groups]
    classical_models = dict.fromkeys(
        config.defaults["model"]
        for config in configs
        if not config.has_network and not _sweep_varies_model(config.sweep)
    )
    if not network_groups or not classical_models:
        return
    names, groups = ", ".join(classical_models), " and ".join(network_groups)
    if len(classical_models) == 1:
        message = f"{names} is not a network, so the {groups} settings do not apply to it."
    else:
        message = f"{names} are not networks, so the {groups} settings do not apply to them."
    is_harmless = set(network_groups) <= {"trainer", "optim"}
    if not is_harmless and not any(config.has_network for config in configs):
        raise UserError(
            f"{message} Remove those settings, or choose a neural network, such as model=eegnet."
        )
    log.warning(message)


def _sweep_varies_model(sweep: Sweep | None) -> bool:
    """Return whether a hyperparameter sweep tries different models or ensemble members."""
    if sweep is None:
        return False
    varied_keys = set(sweep.space)  # A search lists its keys here.
    for overrides in sweep.rows.values():  # An ablation table has a dict of overrides for each row.
        varied_keys.update(overrides)
    return "model" in varied_keys or "model.members" in varied_keys


def _escape_references(value: Any) -> Any:
    """Escape `${` in all text, so that a resolved value is not read as a reference again."""
    if isinstance(value, dict):
        return {key: _escape_references(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escape_references(item) for item in value]
    return value.replace("${", "\\${") if isinstance(value, str) else value
