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
from mi_lightning.config.completion import complete
from mi_lightning.config.execution import Sweep
from mi_lightning.config.key_paths import paths_for_key
from mi_lightning.config.layering import (
    LIST_GROUPS,
    OPTIONAL_GROUPS,
    Layer,
    is_yaml,
    make_layer,
    read_layer,
    recipe_layer,
)
from mi_lightning.config.model import mark_estimators, resolve_model
from mi_lightning.config.naming import NETWORK_GROUPS, grid_names
from mi_lightning.config.overrides import parse, parse_grid
from mi_lightning.config.presets import CONF, builtin_choices, preset, warn_if_shadowed
from mi_lightning.config.recipe_losses import describe_lost_settings
from mi_lightning.config.released_recipes import compatible_recipe
from mi_lightning.config.schema import Config
from mi_lightning.config.section import validate
from mi_lightning.errors import UserError, without_password

log = logging.getLogger(__name__)

# References that refer to each other can multiply into a huge text, so their number is limited.
MAX_REFERENCES = 25
_REFERENCE = re.compile(r"(?<!\\)\$\{")
_MAX_RECIPE_DEPTH = 8
# In these groups every choice starts from this one, so its file needs only the keys that differ.
_BASE_CHOICES = {"optim": "adam", "trainer": "default"}


def compose(arguments: Sequence[str] = ()) -> Config:
    """Return the checked config that command-line arguments describe.

    Args:
        arguments: Overrides such as `model=eegnet`, and the paths of YAML files.

    Raises:
        UserError: If a setting is unknown, invalid or in conflict with another.
    """
    file_layers, overrides = _split_files_and_overrides(arguments)
    override_layer = make_layer(parse(overrides))
    config = build([*file_layers, override_layer])
    _check_network_settings_apply([config], override_layer)
    return config


def compose_without_imports(arguments: Sequence[str]) -> Config:
    """Return the config that `arguments` describe, without importing any Python class.

    Unlike `compose`, this neither checks the arguments of the classes that the config names (such
    as the model's class), nor adds their defaults.
    """
    file_layers, overrides = _split_files_and_overrides(arguments)
    return assemble([*file_layers, make_layer(parse(overrides))])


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
        override_layer = make_layer(settings)
        configs.append(build([*file_layers, override_layer]))
        varied_settings.append({key: settings[key] for key in varied_keys})
    if len(configs) > 1:
        names = grid_names([config.model_dump(mode="json") for config in configs], varied_settings)
        configs = [
            config.model_copy(update={"name": name})
            for config, name in zip(configs, names, strict=True)
        ]
    _check_network_settings_apply(configs, override_layer)
    return configs


def refuse_sweep(config: Config) -> Config:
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
    return build([make_layer(as_dict(config)), make_layer(settings)])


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


def build(layers: Sequence[Layer]) -> Config:
    """Merge layers into a config, and complete the arguments of the Python classes that it names.

    A layer is one source of settings, such as a YAML file or the command line. Each class is
    imported, its arguments are checked, and their defaults are added.

    Args:
        layers: The user's files and overrides. Later ones win.
    """
    is_old_format = any(source.values.get("format_version") in (1, 2) for source in layers)
    return complete(assemble(layers, may_import=True), is_old_format)


def assemble(layers: Sequence[Layer], may_import: bool = False) -> Config:
    """Merge layers into a config, without checking the arguments of the Python classes it names.

    A layer is one source of settings, such as a YAML file or the command line.

    Args:
        layers: The user's files and overrides. They overrule the defaults and the recipe (the
            settings that `experiment=NAME` chooses).
        may_import: Whether to import a user's model, to see if it is a neural network or a
            scikit-learn estimator. No other class is imported in either case.
    """
    recipes = _recipe_chain(layers)
    stack = _stack_layers(recipes, layers)
    tree, chosen_at = _load_chosen_presets(stack)
    values, given_keys = _apply_values(tree, stack, chosen_at)
    if not any("data.tmin" in source.values for source in stack[chosen_at["data"] :]):
        _apply_earliest_tmin(values)
    model = resolve_model(values["model"])
    config = validate(Config, values | {"model": mark_estimators(model) if may_import else model})

    config.given_keys.update(given_keys)
    first_user_position = len(stack) - len(layers)
    for group, position in chosen_at.items():
        if recipes and position >= first_user_position:
            config.recipe_notes.extend(describe_lost_settings(group, recipes, values, given_keys))
    lr, optimizer = values["optim"]["lr"], values["optim"].get("optimizer")
    if "optim.lr" in given_keys and isinstance(optimizer, dict) and optimizer.get("lr", lr) != lr:
        log.warning(
            "optim.lr has no effect, because optim.optimizer sets its own "
            f"lr={config.optim.lr:g}. To use optim.lr, remove lr from optim.optimizer."
        )
    return config


def _stack_layers(recipes: Sequence[Layer], layers: Sequence[Layer]) -> list[Layer]:
    """Return all layers of settings, from the lowest priority to the highest.

    A layer is one source of settings, such as a YAML file or the command line. A recipe is a named
    set of settings, chosen with `experiment=NAME`.

    The order is `conf/config.yaml`, the choices that the data set prefers, `recipes`, and the
    user's `layers`.
    """
    stack = [read_layer(CONF / "config.yaml"), *recipes, *layers]
    data_name = _single_choice("data", _last_choice(stack, "data"))
    data = _read_preset("data", data_name, stack)
    # A data set may prefer other choices. For example, one with a single session sets the protocol.
    stack.insert(1, make_layer({"defaults": data.get("defaults", {})}))
    if len(_REFERENCE.findall(str([source.values for source in stack]))) > MAX_REFERENCES:
        raise UserError(
            f"The config is over the limit of {MAX_REFERENCES} ${{...}} references. Replace some "
            "of the references by the values that they refer to."
        )
    return stack


def _load_chosen_presets(stack: Sequence[Layer]) -> tuple[dict[str, Any], dict[str, int]]:
    """Load the default values (the preset) of the choice that wins in each config group.

    A group is a part of the config, such as `model`, and `model=eegnet` makes a choice in it.
    `stack` lists the layers, which are sources of settings such as YAML files.

    Returns:
        Two dicts. The first contains each group's values, and the names of the choices under the
        key "defaults". The second maps each group to a position in `stack`: the values that earlier
        layers set in that group must be ignored.
    """
    tree: dict[str, Any] = {"defaults": {}}
    chosen_at = {}
    for group in stack[0].choices:
        chosen_at[group] = _first_applicable_layer(stack, group)
        tree["defaults"][group], tree[group] = _load_group(group, _last_choice(stack, group), stack)
    return tree, chosen_at


def _apply_values(
    tree: dict[str, Any], stack: Sequence[Layer], chosen_at: dict[str, int]
) -> tuple[dict[str, Any], set[str]]:
    """Overwrite the default values with each layer's values, and resolve `${...}` references.

    A layer is one source of settings, such as a YAML file or the command line.

    Args:
        tree: The nested default values of the choices, such as those of `model=eegnet`.
        stack: All layers, in order.
        chosen_at: A position in `stack` for each config group, such as `model`. The values that
            earlier layers set in that group are ignored.

    Returns:
        The nested values, and the dotted keys that a recipe, a file or an override has set. A key
        does not count as set if it comes only from `conf/config.yaml` or the config that a training
        run stored.
    """
    given_keys = set()
    try:
        merged = OmegaConf.create(tree)
        for position, source in enumerate(stack):
            for key, value in source.values.items():
                group = key.split(".")[0]
                if position < chosen_at.get(group, 0):
                    continue
                for path in paths_for_key(key, merged):
                    OmegaConf.update(merged, path, value, merge=False)
                if position > 0 and not source.is_resolved:
                    given_keys.add(key)
        values: Any = OmegaConf.to_container(merged, resolve=True)
    except (OmegaConfBaseException, IndexError, TypeError, ValueError, RecursionError) as error:
        # OmegaConf appends indented lines about its own internals, which would not help a user.
        raise UserError(str(error).split("\n    ")[0]) from None
    return values, given_keys


def _apply_earliest_tmin(values: dict[str, Any]) -> None:
    """Change `values` so that `data.tmin` is at least `earliest_tmin`.

    A recipe (a named set of settings) cannot simply set `data.tmin`, because a later choice such as
    `data=bci2a` discards the recipe's `data.*` values. So a recipe that should work with every data
    set uses the setting `earliest_tmin`.
    """
    earliest, tmin = values["earliest_tmin"], values["data"].get("tmin", 0)
    # A value of the wrong type is left for validation to report.
    if isinstance(earliest, int | float) and isinstance(tmin, int | float):
        values["data"]["tmin"] = max(earliest, tmin)


def _split_files_and_overrides(arguments: Sequence[str]) -> tuple[list[Layer], list[str]]:
    """Read the settings of each YAML file in `arguments`. Return them and the other arguments."""
    file_layers, overrides = [], []
    for text in arguments:
        # An override such as `experiment=mine.yaml` also ends like a file's name.
        if is_yaml(text) and ("=" not in text or Path(text).is_file()):
            file_layers.append(read_layer(Path(text).expanduser()))
        else:
            overrides.append(text)
    return file_layers, overrides


def _recipe_chain(layers: Sequence[Layer], depth: int = 0) -> list[Layer]:
    """Return the recipe that `layers` choose with `experiment=`, and the recipes it builds on.

    A recipe is a named set of settings. A layer is one source of settings, such as a YAML file or
    the command line.

    The base recipe comes first. For example, `experiment=imagery` returns the layers of `plain` and
    `imagery`. `depth` counts the recursive calls, to detect a recipe that builds on itself.
    """
    name = _last_choice(layers, "experiment")
    is_user_input = depth == 0 and not any(source.is_resolved for source in layers)
    if name is None and is_user_input and _last_choice(layers, "pretrain") == "starter":
        name = "imagery"  # It has the bundled starter decoder's model and preprocessing.
    if name in (None, "none"):
        return []
    if depth > _MAX_RECIPE_DEPTH:
        raise UserError(
            f"The recipe '{name}' (a named set of settings, chosen with experiment=) builds on "
            "itself, directly or through other recipes, so it cannot be loaded. In the recipe's "
            "file, change or remove the 'experiment' entry under 'defaults'."
        )
    name = _single_choice("experiment", name)
    recipe = compatible_recipe(name, layers) if depth == 0 else recipe_layer(name)
    return [*_recipe_chain([recipe], depth + 1), recipe]


def _last_choice(layers: Sequence[Layer], group: str) -> Any:
    """Return the last choice that any layer makes in `group`, or None if there is none.

    A layer is one source of settings, such as a YAML file or the command line. For example, if the
    last layer contains `model=eegnet`, the result for the group `model` is "eegnet".
    """
    for source in reversed(layers):
        if group in source.choices:
            return source.choices[group]
    return None


def _first_applicable_layer(stack: Sequence[Layer], group: str) -> int:
    """Return the position in `stack` of the first layer whose values for `group` are used.

    A layer is one source of settings, such as a YAML file or the command line. A group is a part of
    the config, such as `model`, and `model=eegnet` makes a choice in it.

    Making a choice discards the values that earlier layers set in the same group. For example,
    `model=cltnet` discards the `model.dropout` of a recipe (a named set of settings).

    There are two exceptions, in which the earlier values are kept. One is a file that only repeats
    the previous choice. The other is the first choice of a trainer after the defaults, so that
    `trainer=ddp` keeps a recipe's `trainer.max_epochs`.
    """
    choice, first_position = None, 0
    for position, source in enumerate(stack):
        if group not in source.choices:
            continue
        is_repeated_by_file = source.choices[group] == choice and source is not stack[-1]
        was_chosen_before = any(group in earlier.choices for earlier in stack[1:position])
        is_first_trainer = group == "trainer" and not was_chosen_before
        if not (is_repeated_by_file or is_first_trainer):
            first_position = position
        choice = source.choices[group]
    return first_position


def _single_choice(group: str, choice: Any) -> str:
    """Return `choice` as text. Raise a UserError for a list, since `group` allows one choice."""
    if isinstance(choice, list):
        raise UserError(
            f"{group} accepts only one choice, not a list. To train once with each choice, add -m "
            f"and write the choices without brackets: -m {group}=a,b."
        )
    return str(choice)


def _load_group(group: str, choice: Any, stack: Sequence[Layer]) -> tuple[Any, Any]:
    """Return a group's choice in the form that `config.yaml` stores, and the choice's values.

    A group is a part of the config, such as `model`, and `model=eegnet` makes a choice in it.
    `stack` lists the sources of settings, such as YAML files and the command line.
    """
    if group in LIST_GROUPS:
        return _load_list_group(group, choice, stack)
    if group in OPTIONAL_GROUPS and choice in (None, "none"):
        return "none", None
    name = _single_choice(group, choice)
    values = _read_preset(group, name, stack)
    values = {key: value for key, value in values.items() if key != "defaults"}
    if group in _BASE_CHOICES:
        values = preset(group, _BASE_CHOICES[group]) | values
    return name, values


def _load_list_group(
    group: str, choice: Any, stack: Sequence[Layer]
) -> tuple[list[str], dict[str, Any]]:
    """Return the chosen names and their values, for a group that allows several choices at once.

    These config groups are `preprocess`, `objective` and `augment`, as in
    `preprocess=[bandpass,zscore]`.
    """
    listed = choice if isinstance(choice, list) else [choice]
    names = [str(name) for name in listed if name not in (None, "none")]
    presets = [_read_preset(group, name, stack) for name in names]
    if group == "preprocess":
        return names, {"steps": _join_steps(presets)}
    short_names = [short_name(name) for name in names]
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


def _read_preset(group: str, name: str, stack: Sequence[Layer]) -> dict[str, Any]:
    """Return the default values (the preset) of the choice `name` in `group`.

    A group is a part of the config, such as `model`, and `model=eegnet` makes a choice in it.
    `stack` lists the sources of settings, such as YAML files and the command line.

    A choice can be a file in the user's own `conf/` folder, and that file may have been changed or
    removed since a training run stored its config. A stored config already contains all the values
    of its choices. So for such a config the user's file is not read, and an empty dict is returned.
    """
    choosing_layer = next((one for one in reversed(stack) if group in one.choices), stack[0])
    has_values = choosing_layer.is_resolved or f"{group}.{name}._target_" in choosing_layer.values
    if not has_values:
        warn_if_shadowed(group, name)
    elif name not in builtin_choices(group) and not is_import_path(name):
        return {}
    return preset(group, name)


def _check_network_settings_apply(configs: Sequence[Config], override_layer: Layer) -> None:
    """Report command-line settings that only neural networks use, if a model is not a network.

    An example is `model=csp_lda augment=sr`, which raises a UserError. There is only a warning if
    all such settings belong to `trainer` or `optim`, or if another of the `configs` trains a
    network.
    """
    used_groups = {key.split(".")[0] for key in override_layer.values}
    for group, choice in override_layer.choices.items():
        if choice not in ([], None, "none"):
            used_groups.add(group)
    if any(config.is_uncalibrated for config in configs):
        # With no calibration trials, `pretrain` chooses the subjects that train a classical model.
        used_groups.discard("pretrain")
    network_groups = [group for group in NETWORK_GROUPS if group in used_groups]
    classical_models = dict.fromkeys(
        config.defaults["model"]
        for config in configs
        if not config.has_network and not _varies_model(config.sweep)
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


def _varies_model(sweep: Sweep | None) -> bool:
    """Return whether a hyperparameter sweep tries different models or ensemble members."""
    if sweep is None:
        return False
    keys = set(sweep.space).union(*sweep.rows.values())
    return "model" in keys or "model.members" in keys


def _escape_references(value: Any) -> Any:
    """Escape `${` in all text, so that a resolved value is not read as a reference again."""
    if isinstance(value, dict):
        return {key: _escape_references(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escape_references(item) for item in value]
    return value.replace("${", "\\${") if isinstance(value, str) else value
