"""Has the chosen classes check their arguments and fill in their defaults, which imports them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from mi_lightning.config.catalog import builtins, short_name, trainer_arguments
from mi_lightning.config.model import Model, registry_of
from mi_lightning.config.registry import (
    AUGMENTATIONS,
    KIND,
    OBJECTIVES,
    STEPS,
    TARGET,
    Arguments,
    Registry,
    check_keys,
    class_and_arguments,
    entry_class_and_arguments,
)
from mi_lightning.config.schema import Config
from mi_lightning.errors import UserError

# Takes a registry, a class's name, its arguments and its key, and gives the new arguments.
Visit = Callable[[Registry, str, Arguments, str], Arguments]


def complete(config: Config, is_old_format: bool = False) -> Config:
    """`is_old_format` says that it comes from a stored config of format 1 or 2."""
    if extra := config.trainer.model_extra:
        check_keys(extra, trainer_arguments(), "trainer")
    _each_part(config, _check_names)  # a mistyped key is answered before any import
    if is_old_format:
        config = _each_part(config, partial(_as_it_was_built, config.given))
    config = _each_part(config, _with_defaults)
    _check_steps(config)
    return config


def _check_names(registry: Registry, name: str, arguments: Arguments, at: str) -> Arguments:
    registry.check_names(name, arguments, at)
    return arguments


def _with_defaults(registry: Registry, name: str, arguments: Arguments, at: str) -> Arguments:
    """An augmentation at its defaults is not imported, or every classical run would load torch."""
    if registry is AUGMENTATIONS and name in registry:
        defaults = builtins(registry.kind)[name].defaults
        if defaults is not None and repr(defaults | arguments) == repr(defaults):
            return defaults
    return registry.complete(name, arguments, at)


def _as_it_was_built(
    given: set[str], registry: Registry, name: str, arguments: Arguments, at: str
) -> Arguments:
    typed = {key: value for key, value in arguments.items() if f"{at}.{key}" in given}
    return registry.without_inherited_defaults(name, arguments) | typed


def complete_model(model: Model, visit: Visit = _with_defaults, at: str = "model") -> Model:
    if model["name"] == "ensemble":
        members = [complete_model(member, visit, f"{at}.members") for member in model["members"]]
        return model | {"members": members}
    identity = {key: model[key] for key in ("name", KIND) if key in model}
    return identity | visit(registry_of(model), *class_and_arguments(model), at)


def _each_part(config: Config, visit: Visit) -> Config:
    steps = [
        {"name": step["name"]}
        | visit(STEPS, *class_and_arguments(step), f"preprocess.{short_name(step['name'])}")
        for step in config.preprocess.steps
    ]
    parts: dict[str, Any] = {
        "model": complete_model(config.model, visit),
        "preprocess": config.preprocess.model_copy(update={"steps": steps}),
    }
    for group, registry in {"objective": OBJECTIVES, "augment": AUGMENTATIONS}.items():
        parts[group] = {
            key: ({TARGET: values[TARGET]} if TARGET in values else {})
            | visit(registry, *entry_class_and_arguments(key, values), f"{group}.{key}")
            for key, values in getattr(config, group).items()
        }
    return config.model_copy(update=parts)


def _check_steps(config: Config) -> None:
    scaled_by = None
    for step in config.preprocess.steps:
        name, cls = step["name"], STEPS.find(step["name"])
        if scaled_by and cls.needs_microvolts(step):
            raise UserError(f"{name} needs the channels in microvolts: put it before {scaled_by}.")
        scaled_by = scaled_by or (cls.rescales and name)
        if cls.replaces_channels and config.pretrain and config.has_network:
            raise UserError(f"pretrain cannot follow a {name} step, whose outputs differ by fold.")
