"""This module merges defaults, config files and command-line settings into one checked `Config`.

The sources of settings are `conf/config.yaml`, a recipe (`experiment=NAME`), the user's files and
the overrides, and later sources win. A source contains choices, such as `model=eegnet`, and values,
such as `model.dropout=0.4`.

A choice discards what earlier sources set in its group. Hydra's own composition would merge the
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
    SettingsSource,
    is_yaml,
    make_settings_source,
    read_recipe,
    read_settings_source,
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
    file_sources, overrides = _split_files_and_overrides(arguments)
    command_line = make_settings_source(parse(overrides))
    config = build([*file_sources, command_line])
    _report_unused_network_settings([config], command_line)
    return config


def compose_without_imports(arguments: Sequence[str]) -> Config:
    """Return the config that `arguments` describe, without importing any Python class.

    Unlike `compose`, this neither checks the arguments of the classes that the config names (such
    as the model's class), nor adds their defaults.
    """
    file_sources, overrides = _split_files_and_overrides(arguments)
    return assemble([*file_sources, make_settings_source(parse(overrides))])


def compose_grid(arguments: Sequence[str]) -> list[Config]:
    """Return a checked config for each combination of values, for `mi-lightning train -m`.

    Args:
        arguments: As for `compose`, but an override may list values: `model=eegnet,cltnet`.

    Returns:
        The configs. If there are several, each is named after the settings in which it differs from
        the others, such as `eegnet` and `cltnet`. `mi-lightning compare` names its methods in the
        same way.
    """
    file_sources, overrides = _split_files_and_overrides(arguments)
    configs, varied_settings = [], []
    for settings, varied_keys in parse_grid(overrides):
        command_line = make_settings_source(settings)
        configs.append(build([*file_sources, command_line]))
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
    return build([make_settings_source(as_dict(config)), make_settings_source(settings)])


def as_dict(config: Config) -> dict[str, Any]:
    """Return `config` as nested dicts and lists, from which `build` can recreate the config.

    Any `${` in a string is escaped. Otherwise `build` would take it for a reference to another key,
    such as `${optim.lr}`.
    """
    values = config.model_dump(mode="json")
    return _escape_interpolations(
        {key: value for key, value in values.items() if value is not None}
    )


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


def build(sources: Sequence[SettingsSource]) -> Config:
    """Merge settings from several sources, and return the complete, checked config.

    This also imports each Python class that the config names, such as the model's class. It checks
    the constructor's arguments, and writes their default values into the config.

    Args:
        sources: The settings of each of the user's files, and of the command line. Later ones win.
    """
    is_old_format = any(source.values.get("format_version") in (1, 2) for source in sources)
    return check_and_add_defaults(assemble(sources, may_import=True), is_old_format)


def assemble(sources: Sequence[SettingsSource], may_import: bool = False) -> Config:
    """Merge the user's settings with the defaults, and return the validated config.

    Unlike `build`, this does not check the arguments of the Python classes that the config names.

    Args:
        sources: The settings from each of the user's files, and from the overrides. Later ones win.
        may_import: Whether to import a user's model, to see if it is a neural network or a
            scikit-learn estimator. No other class is imported in either case.
    """
    recipes = _read_chosen_recipes(sources)  # the named settings that `experiment=NAME` brings
    all_sources = _order_by_priority(recipes, sources)
    _refuse_too_many_references(all_sources)  # values such as `${optim.lr}`
    default_values = _load_chosen_presets(all_sources)  # those of the chosen model, data, and so on
    values, given_keys = _overwrite_defaults(default_values, all_sources)
    _apply_earliest_tmin(values, all_sources)  # This may increase `data.tmin`.
    model = resolve_model(values["model"])
    if may_import:
        model = mark_estimators(model)
    config = validate(Config, values | {"model": model})

    config.given_keys.update(given_keys)
    if recipes:
        # For example, `preprocess=live` replaces all the preprocessing steps of a recipe. The user
        # gets a note on what is lost in this way.
        for group in _groups_replaced_by_user(all_sources, n_user_sources=len(sources)):
            config.lost_settings_notes.extend(
                describe_lost_settings(group, recipes, values, given_keys)
            )
    if "optim.lr" in given_keys and _optimizer_has_other_lr(values["optim"]):
        log.warning(
            "optim.lr has no effect, because optim.optimizer sets its own "
            f"lr={config.optim.lr:g}. To use optim.lr, remove lr from optim.optimizer."
        )
    return config


def _groups_replaced_by_user(
    all_sources: Sequence[SettingsSource], n_user_sources: int
) -> list[str]:
    """Return the parts of the config, such as `model`, whose earlier values the user discarded.

    A choice such as `model=eegnet` discards all earlier `model.*` values. The last `n_user_sources`
    entries of `all_sources` are the user's files and overrides.
    """
    first_user_index = len(all_sources) - n_user_sources
    return [
        group
        for group in _group_names(all_sources)
        if _index_of_last_reset(all_sources, group) >= first_user_index
    ]


def _group_names(all_sources: Sequence[SettingsSource]) -> list[str]:
    """Return the parts of the config that offer a choice, such as "model" and "data"."""
    builtin_defaults = all_sources[0]  # This is `conf/config.yaml`, which chooses all of them.
    return list(builtin_defaults.choices)


def _optimizer_has_other_lr(optim: dict[str, Any]) -> bool:
    """Return whether `optim.optimizer` contains an `lr` that differs from `optim.lr`."""
    optimizer = optim.get("optimizer")
    return isinstance(optimizer, dict) and "lr" in optimizer and optimizer["lr"] != optim["lr"]


def _order_by_priority(
    recipes: Sequence[SettingsSource], user_sources: Sequence[SettingsSource]
) -> list[SettingsSource]:
    """Return all the sources of settings, from the lowest priority to the highest.

    1. The built-in defaults in `conf/config.yaml`.
    2. The chosen data set's own defaults. For example, a data set with only one session changes the
       default `protocol`.
    3. `recipes`, the named sets of settings that `experiment=NAME` loads.
    4. `user_sources`, the user's files and the command line.
    """
    all_sources = [read_settings_source(CONF / "config.yaml"), *recipes, *user_sources]
    data_name = _single_choice("data", _last_choice(all_sources, "data"))  # such as "bci2a"
    data_set_defaults = _load_preset("data", data_name, all_sources).get("defaults", {})
    all_sources.insert(1, make_settings_source({"defaults": data_set_defaults}))
    return all_sources


def _refuse_too_many_references(all_sources: Sequence[SettingsSource]) -> None:
    """Raise a UserError if too many values refer to other keys, as `${optim.lr}` does."""
    all_values_text = str([source.values for source in all_sources])
    if len(_REFERENCE.findall(all_values_text)) > MAX_REFERENCES:
        raise UserError(
            f"The config is over the limit of {MAX_REFERENCES} ${{...}} references. Replace some "
            "of the references by the values that they refer to."
        )


def _load_chosen_presets(all_sources: Sequence[SettingsSource]) -> dict[str, Any]:
    """Return the default values of the chosen model, the chosen data set, and so on.

    If several files or overrides in `all_sources` choose a model, the last one wins. For
    `model=eegnet`, the result is `{"defaults": {"model": "eegnet", ...}, "model": {...}, ...}`. As
    in Hydra, the key "defaults" lists the names of what was chosen.
    """
    chosen_names: dict[str, Any] = {}
    values_by_group: dict[str, Any] = {}
    for group in _group_names(all_sources):  # such as "model" and "data"
        choice = _last_choice(all_sources, group)
        chosen_names[group], values_by_group[group] = _load_group(group, choice, all_sources)
    return {"defaults": chosen_names, **values_by_group}


def _overwrite_defaults(
    default_values: dict[str, Any], all_sources: Sequence[SettingsSource]
) -> tuple[dict[str, Any], set[str]]:
    """Overwrite the default values with the values from files and overrides, and resolve `${...}`.

    A value such as `model.dropout` is skipped if a later file or override chooses another model.

    Args:
        default_values: The nested default values of the chosen model, data set and so on.
        all_sources: The settings from each file and from the overrides. The first entry is the
            built-in `conf/config.yaml`, and later ones win.

    Returns:
        The nested values, and the dotted keys that were set explicitly. A key does not count as
        set if it comes only from `conf/config.yaml` or from a config that a run saved.
    """
    first_index_by_group = {
        group: _index_of_last_reset(all_sources, group) for group in _group_names(all_sources)
    }
    given_keys = set()
    try:
        merged = OmegaConf.create(default_values)
        for index, source in enumerate(all_sources):
            for key, value in source.values.items():
                group = key.split(".")[0]  # such as "model"
                is_discarded_by_later_choice = index < first_index_by_group.get(group, 0)
                if is_discarded_by_later_choice:
                    continue
                for path in paths_for_key(key, merged):
                    OmegaConf.update(merged, path, value, merge=False)
                if index > 0 and not source.is_saved_config:
                    given_keys.add(key)
        values: Any = OmegaConf.to_container(merged, resolve=True)
    except (OmegaConfBaseException, IndexError, TypeError, ValueError, RecursionError) as error:
        # OmegaConf appends indented lines about its own internals, which would not help a user.
        raise UserError(str(error).split("\n    ")[0]) from None
    return values, given_keys


def _apply_earliest_tmin(values: dict[str, Any], all_sources: Sequence[SettingsSource]) -> None:
    """Increase `data.tmin` in the config `values` to `earliest_tmin`, if it is lower than that.

    The key `earliest_tmin` lets a YAML file delay the start of the trials for every data set. The
    file cannot use `data.tmin` for this, because a later choice such as `data=bci2a` resets all
    `data.*` values.

    Nothing changes if a file or an override in `all_sources` sets `data.tmin` for the chosen data.
    """
    sources_since_data_choice = all_sources[_index_of_last_reset(all_sources, "data") :]
    if any("data.tmin" in source.values for source in sources_since_data_choice):
        return
    earliest, tmin = values["earliest_tmin"], values["data"].get("tmin", 0)
    # A value of the wrong type is left for validation to report.
    if isinstance(earliest, int | float) and isinstance(tmin, int | float):
        values["data"]["tmin"] = max(earliest, tmin)


def _split_files_and_overrides(arguments: Sequence[str]) -> tuple[list[SettingsSource], list[str]]:
    """Read the settings of each YAML file in `arguments`. Return them and the other arguments."""
    file_sources, overrides = [], []
    for text in arguments:
        # An override such as `experiment=mine.yaml` also ends like a file's name.
        if is_yaml(text) and ("=" not in text or Path(text).is_file()):
            file_sources.append(read_settings_source(Path(text).expanduser()))
        else:
            overrides.append(text)
    return file_sources, overrides


def _read_chosen_recipes(sources: Sequence[SettingsSource], depth: int = 0) -> list[SettingsSource]:
    """Read the recipe (a named set of settings) that `experiment=NAME` chooses, and its parents.

    A recipe can build on a parent recipe, which comes first in the result. For example,
    `experiment=imagery` returns the settings of `plain`, and then those of `imagery`.

    Args:
        sources: The settings of the user's files and overrides, or in a recursive call those of the
            child recipe.
        depth: The number of recursive calls so far, to detect a recipe that builds on itself.
    """
    name = _last_choice(sources, "experiment")
    is_new_config = depth == 0 and not any(source.is_saved_config for source in sources)
    if name is None and is_new_config and _last_choice(sources, "pretrain") == "starter":
        # `pretrain=starter` loads the trained decoder that comes with mi-lightning. That decoder
        # needs the model and the preprocessing of the recipe "imagery".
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
    # An old command may set keys that only an earlier version of the recipe supports. In that
    # case, `read_compatible_recipe` reads the earlier version.
    recipe = read_compatible_recipe(name, sources) if depth == 0 else read_recipe(name)
    parents = _read_chosen_recipes([recipe], depth + 1)
    return [*parents, recipe]


def _last_choice(sources: Sequence[SettingsSource], group: str) -> Any:
    """Return what was last chosen for `group`, such as "eegnet" for "model", or else None.

    `sources` has the settings of each YAML file and of the command line, in order.
    """
    for source in reversed(sources):
        if group in source.choices:
            return source.choices[group]
    return None


def _index_of_last_reset(all_sources: Sequence[SettingsSource], group: str) -> int:
    """Return the index of the last source of settings that resets `group`, or 0 if none does.

    Choosing a model resets the group "model": it discards the `model.*` values of all earlier
    sources. The same holds for other groups, such as "data". With these sources, the result is 2:

        0. the built-in defaults: `model=eegnet`
        1. a user's file:         `model.dropout=0.4`, which is discarded
        2. the command line:      `model=cltnet`

    There are two exceptions, in which a choice discards nothing:

    - A file repeats the previous choice.
    - It is the first choice of a trainer after the built-in defaults. So `trainer=ddp` keeps an
      earlier `trainer.max_epochs`.
    """
    first_index = 0
    previous_choice = None
    for index, source in enumerate(all_sources):
        if group not in source.choices:
            continue
        choice = source.choices[group]
        is_command_line = source is all_sources[-1]
        is_repeated_by_file = choice == previous_choice and not is_command_line
        earlier_sources = all_sources[1:index]  # Source 0 holds the built-in defaults.
        had_default_choice = all(group not in earlier.choices for earlier in earlier_sources)
        replaces_default_trainer = group == "trainer" and had_default_choice
        if not is_repeated_by_file and not replaces_default_trainer:
            first_index = index
        previous_choice = choice
    return first_index


def _single_choice(group: str, choice: Any) -> str:
    """Return `choice` as text. Raise a UserError for a list, since `group` allows one choice."""
    if isinstance(choice, list):
        raise UserError(
            f"{group} accepts only one choice, not a list. To train once with each choice, add -m "
            f"and write the choices without brackets: -m {group}=a,b."
        )
    return str(choice)


def _load_group(group: str, choice: Any, all_sources: Sequence[SettingsSource]) -> tuple[Any, Any]:
    """Return the name and the default values of a choice, such as `eegnet` in the group `model`.

    For example, `optim=adamw` returns `("adamw", {"name": "adamw", "lr": ..., ...})`, and
    `pretrain=none` returns `("none", None)`. `all_sources` has the settings from each file and from
    the command line.
    """
    if group in MULTI_CHOICE_GROUPS:
        return _load_multi_choice_group(group, choice, all_sources)
    if group in OPTIONAL_GROUPS and choice in (None, "none"):
        return "none", None
    name = _single_choice(group, choice)
    values = _load_preset(group, name, all_sources)
    values = {key: value for key, value in values.items() if key != "defaults"}
    if group in _BASE_CHOICE_BY_GROUP:
        # The file of such a choice lists only its differences, as `adamw` does from `adam`.
        base_values = preset(group, _BASE_CHOICE_BY_GROUP[group])
        values = base_values | values
    return name, values


def _load_multi_choice_group(
    group: str, choice: Any, all_sources: Sequence[SettingsSource]
) -> tuple[list[str], dict[str, Any]]:
    """Return the names and default values of the chosen augmentations, losses or preprocessing.

    For example, `'augment=[mirror,my.Noise]'` returns the names `["mirror", "my.Noise"]` and the
    values `{"mirror": {...}, "noise": {...}}`.

    Args:
        group: "augment", "objective" or "preprocess". Only these keys accept a list of names.
        choice: One name, or a list of names.
        all_sources: The settings from each file and from the command line.
    """
    listed = choice if isinstance(choice, list) else [choice]
    names = [str(name) for name in listed if name not in (None, "none")]
    default_values = [_load_preset(group, name, all_sources) for name in names]
    if group == "preprocess":
        return names, {"steps": _join_steps(default_values)}
    short_names = [short_name(name) for name in names]  # `my.Noise` becomes `noise`.
    if len(set(short_names)) < len(set(names)):
        raise UserError(
            f"Two of the Python classes chosen for {group} ({', '.join(names)}) have the same "
            "class name, apart from letter case. Their config keys would be identical, so rename "
            "one of the classes."
        )
    return names, dict(zip(short_names, default_values, strict=True))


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


def _load_preset(group: str, name: str, all_sources: Sequence[SettingsSource]) -> dict[str, Any]:
    """Return the default values of a choice, such as `name="eegnet"` in `group="model"`.

    A choice is one of three things: part of mi-lightning, the import path of a Python class, or a
    file that the user wrote, such as `conf/model/mine.yaml` for `model=mine`.

    The result is empty if the choice is such a file, but the user's settings (`all_sources`)
    already define it. For example, a config that an earlier run saved lists every value. The file
    is then not read, because it may have been changed or removed since that run.
    """
    if _is_defined_in_settings(group, name, all_sources):
        is_file_in_conf_folder = name not in builtin_choices(group) and not is_import_path(name)
        if is_file_in_conf_folder:
            return {}
    else:
        # If the user's file has the name of a built-in choice, the built-in choice wins.
        warn_if_user_file_is_ignored(group, name)
    return preset(group, name)


def _is_defined_in_settings(group: str, name: str, all_sources: Sequence[SettingsSource]) -> bool:
    """Return whether a choice such as `augment=mine` (`group=name`) needs no YAML file of its own.

    Normally that choice needs the file `conf/augment/mine.yaml`. It does not if the settings that
    make the choice also define it. There are two such cases:

    - The settings are a config that a run saved, which lists every value.
    - The settings give the Python class themselves, as in `augment.mine._target_=my.Noise`. The
      class's constructor then supplies the default values.
    """
    for source in reversed(all_sources):
        if group in source.choices:
            return source.is_saved_config or f"{group}.{name}._target_" in source.values
    return False


def _report_unused_network_settings(
    configs: Sequence[Config], command_line: SettingsSource
) -> None:
    """Report command-line settings that only neural networks use, if a model is not a network.

    For example, `model=csp_lda augment=sr` raises a UserError. A warning replaces the error in two
    cases: all these settings are under `trainer` or `optim`, or one of `configs` has a network.
    """
    # Both the value `optim.lr=0.1` and the choice `optim=adamw` use the group "optim".
    used_groups = {key.split(".")[0] for key in command_line.values}
    for group, choice in command_line.choices.items():
        if choice not in ([], None, "none"):
            used_groups.add(group)
    if any(config.has_zero_calibration_trials for config in configs):
        # With `protocol.calibration_trials=0`, a classical model does use `pretrain`. It gets no
        # trials from the tested person, so it trains on the pre-training data instead.
        used_groups.discard("pretrain")
    network_groups = [group for group in NETWORK_GROUPS if group in used_groups]
    # A search that tries several models is skipped, because one of them may be a network.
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


def _escape_interpolations(value: Any) -> Any:
    """Escape `${` in all text, so that a resolved value is not read as a reference again."""
    if isinstance(value, dict):
        return {key: _escape_interpolations(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escape_interpolations(item) for item in value]
    return value.replace("${", "\\${") if isinstance(value, str) else value
