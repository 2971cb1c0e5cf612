"""Builds a checked Config from `conf/`, a recipe, users' files and overrides, in that order.

A choice discards what earlier layers set in its group. Hydra's own composition would merge the
two, and so give one network another's arguments; only its override grammar is used.
"""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mi_lightning.config import overrides as grammar
from mi_lightning.config.catalog import builtins, is_import_path, short_name
from mi_lightning.config.completion import complete
from mi_lightning.config.execution import Sweep
from mi_lightning.config.layering import (
    LIST_GROUPS,
    Layer,
    is_yaml,
    layer,
    read_layer,
    recipe_layer,
)
from mi_lightning.config.model import resolve_model, with_kind
from mi_lightning.config.naming import NETWORK_GROUPS, grid_names
from mi_lightning.config.presets import CONF, choices, note_if_hidden, preset, shipped
from mi_lightning.config.recipe_losses import recipe_losses
from mi_lightning.config.released_recipes import recipe_for
from mi_lightning.config.schema import Config
from mi_lightning.config.section import validate
from mi_lightning.errors import UserError, suggestion, without_password

log = logging.getLogger(__name__)
MAX_REFERENCES = 25  # chained, they multiply
_REFERENCE = re.compile(r"(?<!\\)\$\{")
_PARTIAL = {"optim": "adam", "trainer": "default"}  # a choice need name only what differs
_OPTIONAL = {"pretrain": "others", "adapt": "causal"}  # each with a choice besides none


def compose(arguments: Sequence[str] = ()) -> Config:
    """`arguments` are overrides and the paths of YAML files."""
    files, overrides = _sort(arguments)
    typed = layer(grammar.parse(overrides))
    return _check_effect([build([*files, typed])], typed)[0]


def compose_without_imports(arguments: Sequence[str]) -> Config:
    """As `compose`, but no class is imported, so no class's arguments are checked."""
    files, overrides = _sort(arguments)
    return assemble([*files, layer(grammar.parse(overrides))])


def compose_grid(arguments: Sequence[str]) -> list[Config]:
    """One config for each combination of values, named as `compare` names methods."""
    files, overrides = _sort(arguments)
    configs, varied = [], []
    for settings, keys in grammar.parse_grid(overrides):
        typed = layer(settings)
        configs.append(build([*files, typed]))
        varied.append({key: settings[key] for key in keys})
    if len(configs) > 1:
        names = grid_names([config.model_dump(mode="json") for config in configs], varied)
        configs = [
            config.model_copy(update={"name": name})
            for config, name in zip(configs, names, strict=True)
        ]
    return _check_effect(configs, typed)


def refuse_sweep(config: Config) -> Config:
    if config.sweep:
        raise UserError("The sweep keys are for `mi-lightning sweep`.")
    return config


def with_settings(config: Config, settings: dict[str, Any]) -> Config:
    """`config` with more overrides, given as dotted keys and values."""
    return build([layer(as_dict(config)), layer(settings)])


def as_dict(config: Config) -> dict[str, Any]:
    """Plain values that `build` turns back into the same config."""
    values = config.model_dump(mode="json")
    return _escape({key: value for key, value in values.items() if value is not None})


def as_yaml(config: Config) -> str:
    return yaml.safe_dump(shareable(config), sort_keys=False, allow_unicode=True)


def shareable(config: Config) -> dict[str, Any]:
    """Without passwords, and without `run_dir`, which a second run could not use."""
    values = as_dict(config)
    values.pop("run_dir", None)
    for group, key in (("tracking", "uri"), ("sweep", "storage")):
        if values.get(group, {}).get(key):
            values[group][key] = without_password(values[group][key])
    return values


def build(layers: Sequence[Layer]) -> Config:
    is_old_format = any(source.values.get("format_version") in (1, 2) for source in layers)
    return complete(assemble(layers, may_import=True), is_old_format)


def assemble(layers: Sequence[Layer], may_import: bool = False) -> Config:
    """The config, with no class's arguments checked.

    Nothing that it names is imported, unless `may_import` allows a look at the kind of its model.
    """
    recipes = _recipes(layers)
    stack = [read_layer(CONF / "config.yaml"), *recipes, *layers]
    data = _preset("data", _one("data", _choose(stack, "data")[0]), stack)
    stack.insert(1, layer({"defaults": data.get("defaults", {})}))
    if len(_REFERENCE.findall(str([source.values for source in stack]))) > MAX_REFERENCES:
        raise UserError(f"The config is over the limit of {MAX_REFERENCES} ${{...}} references.")
    tree: dict[str, Any] = {"defaults": {}}
    chosen_at = {}
    for group in stack[0].choices:
        choice, chosen_at[group] = _choose(stack, group)
        tree["defaults"][group], tree[group] = _load(group, choice, stack)
    given = set()
    try:
        config = OmegaConf.create(tree)
        for position, source in enumerate(stack):
            for key, value in source.values.items():
                if position >= chosen_at.get(key.split(".")[0], 0):
                    for address in _addresses(key, config):
                        OmegaConf.update(config, address, value, merge=False)
                    given |= set() if source.is_resolved or not position else {key}
        values: Any = OmegaConf.to_container(config, resolve=True)
    except (OmegaConfBaseException, IndexError, TypeError, ValueError, RecursionError) as error:
        raise UserError(str(error).split("\n    ")[0]) from None
    if not any("data.tmin" in source.values for source in stack[chosen_at["data"] :]):
        _raise_tmin(values)
    model = resolve_model(values["model"])
    checked = validate(Config, values | {"model": with_kind(model) if may_import else model})
    checked.given.update(given)
    for group, position in chosen_at.items():
        if recipes and position >= len(stack) - len(layers):
            checked.recipe_notes.extend(recipe_losses(group, recipes, values, given))
    lr, optimizer = values["optim"]["lr"], values["optim"].get("optimizer")
    if "optim.lr" in given and isinstance(optimizer, dict) and optimizer.get("lr", lr) != lr:
        log.warning(f"optim.lr has no effect, since optim.optimizer has lr={checked.optim.lr:g}.")
    return checked


def _raise_tmin(values: dict[str, Any]) -> None:
    """A choice of data discards a recipe's `data.tmin`, so a recipe for any data sets this key."""
    earliest, own = values["earliest_tmin"], values["data"].get("tmin", 0)
    if isinstance(earliest, int | float) and isinstance(own, int | float):  # or validation fails
        values["data"]["tmin"] = max(earliest, own)


def _sort(arguments: Sequence[str]) -> tuple[list[Layer], list[str]]:
    paths = [a for a in arguments if is_yaml(a) and ("=" not in a or Path(a).is_file())]
    return [read_layer(Path(p).expanduser()) for p in paths], [
        a for a in arguments if a not in paths
    ]


def _recipes(layers: Sequence[Layer], depth: int = 0) -> list[Layer]:
    """The chosen recipe, after the one that it builds on."""
    name = _choose(layers, "experiment")[0]
    is_typed = not depth and not any(source.is_resolved for source in layers)
    if name is None and is_typed and _choose(layers, "pretrain")[0] == "starter":
        name = "imagery"  # which has the starter's model and preprocessing
    if name in (None, "none"):
        return []
    if depth > 8:
        raise UserError(f"The recipe '{name}' builds on itself.")
    name = _one("experiment", name)
    recipe = recipe_layer(name) if depth else recipe_for(name, layers)
    return [*_recipes([recipe], depth + 1), recipe]


def _choose(layers: Sequence[Layer], group: str) -> tuple[Any, int]:
    """The last choice, and the first layer whose values still count."""
    choice, position = None, 0
    for index, source in enumerate(layers):
        if group in source.choices:
            # A file that repeats its recipe's choice keeps the recipe's values. Any recipe's
            # epochs survive `trainer=ddp`, unless it chose a trainer of its own.
            repeats = source.choices[group] == choice and source is not layers[-1]
            first_trainer = group == "trainer" and not any(
                group in s.choices for s in layers[1:index]
            )
            position = position if repeats or first_trainer else index
            choice = source.choices[group]
    return choice, position


def _one(group: str, choice: Any) -> str:
    if isinstance(choice, list):
        raise UserError(f"{group} takes one choice. For a run of each, use -m {group}=a,b.")
    return str(choice)


def _load(group: str, choice: Any, stack: Sequence[Layer]) -> tuple[Any, Any]:
    """A choice in its plain form, and its values."""
    if group in LIST_GROUPS:
        listed = choice if isinstance(choice, list) else [choice]
        names = [str(name) for name in listed if name not in (None, "none")]
        parts = [_preset(group, name, stack) for name in names]
        if group == "preprocess":
            if any(
                not isinstance(part.get("steps", []), list) or {*part} - {"steps"} for part in parts
            ):
                raise UserError("A file in conf/preprocess holds one key, steps, with a list.")
            return names, {"steps": [step for part in parts for step in part.get("steps", [])]}
        if len({*map(short_name, names)}) < len({*names}):
            raise UserError(f"Two of {group}={names} have one name in lower case. Rename one.")
        return names, dict(zip(map(short_name, names), parts, strict=True))
    if group in _OPTIONAL and choice in (None, "none"):
        return "none", None
    name = _one(group, choice)
    values = {k: v for k, v in _preset(group, name, stack).items() if k != "defaults"}
    if group in _PARTIAL:
        values = preset(group, _PARTIAL[group]) | values
    return name, values


def _preset(group: str, name: str, stack: Sequence[Layer]) -> dict[str, Any]:
    """A user's own choice may be gone or changed, so a config that spells it out does without."""
    chooser = next((s for s in reversed(stack) if group in s.choices), stack[0])
    spelt_out = chooser.is_resolved or f"{group}.{name}._target_" in chooser.values
    if spelt_out and name not in shipped(group) and not is_import_path(name):
        return {}
    if not spelt_out:
        note_if_hidden(group, name)
    return preset(group, name)


def _addresses(key: str, config: Any) -> list[str]:
    """Where a key points. `preprocess.causal` stands for that key of every filter."""
    if key != "preprocess.causal":
        return [_address(key, config)]
    filters = [name for name, step in builtins("step").items() if "causal" in step.arguments]
    addresses = []
    for position, step in enumerate(config.preprocess.steps):
        if isinstance(step, str):
            step = config.preprocess.steps[position] = {"name": step}
        if step.get("name") in filters or "causal" in step:
            addresses.append(f"preprocess.steps.{position}.causal")
    if not addresses:
        raise UserError("preprocess.causal has no effect, because no step is a filter.")
    return addresses


def _address(key: str, config: Any) -> str:
    """Where a key points; `preprocess.notch.frequency` finds its step in the list."""
    group, _, rest = key.partition(".")
    if group in _OPTIONAL and config[group] is None:
        raise UserError(f"{key} has no effect without a choice such as {group}={_OPTIONAL[group]}.")
    if group not in LIST_GROUPS:
        return key
    steps = config.preprocess.steps if group == "preprocess" else []
    names = [str(s if isinstance(s, str) else s.get("name", s.get("_target_"))) for s in steps]
    for path in filter(is_import_path, [*config.defaults[group], *names]):
        if rest.startswith(f"{path}."):
            rest = short_name(path) + rest.removeprefix(path)
    part, dot, tail = rest.partition(".")
    if group != "preprocess":
        if part in config[group]:
            return f"{group}.{rest}"
        if part not in choices(group):
            valid = dict.fromkeys([*config[group], *choices(group)])
            raise UserError(f"Unknown key '{key}'. {suggestion(part, valid)}")
        raise UserError(f"{key} has no effect unless it is chosen: add '{group}=[{part}]'.")
    if part == "steps":
        return key
    names = [*map(short_name, names)]
    if part not in names:
        raise UserError(f"{key}: there is no step '{part}'. {suggestion(part, ['steps', *names])}")
    if names.count(part) > 1:
        raise UserError(f"{key}: '{part}' runs twice. Go by position: preprocess.steps.0.{tail}.")
    return f"preprocess.steps.{names.index(part)}{dot}{tail}"


def _check_effect(configs: list[Config], typed: Layer) -> list[Config]:
    used = {key.split(".")[0] for key in typed.values}
    used |= {group for group, choice in typed.choices.items() if choice not in ([], None, "none")}
    if any(config.is_uncalibrated for config in configs):
        used.discard("pretrain")  # there a classical model trains on the other people too
    idle = [group for group in NETWORK_GROUPS if group in used]
    fixed = [c for c in configs if not (c.sweep and _varies_model(c.sweep))]
    classical = dict.fromkeys(c.defaults["model"] for c in fixed if not c.has_network)
    if idle and classical:
        names, groups = ", ".join(classical), " and ".join(idle)
        message = f"{names} is not a network, so the {groups} settings do not apply to it."
        if len(classical) > 1:
            message = f"{names} are not networks, so the {groups} settings do not apply to them."
        if set(idle) - {"trainer", "optim"} and not any(c.has_network for c in configs):
            raise UserError(message)
        log.warning(message)
    return configs


def _varies_model(sweep: Sweep) -> bool:
    keys = [*sweep.space, *(key for row in sweep.rows.values() for key in row)]
    return "model" in keys or "model.members" in keys


def _escape(value: Any) -> Any:
    """Resolved text must not be read as an interpolation a second time."""
    if isinstance(value, dict):
        return {key: _escape(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escape(item) for item in value]
    return value.replace("${", "\\${") if isinstance(value, str) else value
