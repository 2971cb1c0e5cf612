"""This module checks the arguments of the Python classes that a config names, and adds defaults.

It is the last stage of composition, and it imports the chosen models, preprocessing steps,
objectives and augmentations.
"""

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
    class_and_arguments,
    entry_class_and_arguments,
    refuse_unknown_keys,
)
from mi_lightning.config.schema import Config
from mi_lightning.errors import UserError

# A function that is given a class's registry, name, arguments and dotted config key, and that
# returns the class's new arguments.
ArgumentUpdate = Callable[[Registry, str, Arguments, str], Arguments]


def complete(config: Config, is_old_format: bool = False) -> Config:
    """Check the arguments of each Python class that the config names, and add their defaults.

    Args:
        config: A config in which the keys with fixed types, such as `optim.lr`, are already
            validated.
        is_old_format: Whether the config was saved by an earlier release, in file format 1 or 2.

    Raises:
        UserError: If a key is unknown, a value is invalid or the preprocessing steps are in an
            impossible order.
    """
    if config.trainer.model_extra:
        refuse_unknown_keys(config.trainer.model_extra, trainer_arguments(), "trainer")
    # Names are checked first, so that a mistyped key is reported before any slow import.
    _update_all_classes(config, _check_names)
    if is_old_format:
        config = _update_all_classes(config, partial(_drop_inherited_defaults, config.given_keys))
    config = _update_all_classes(config, _with_defaults)
    _check_steps(config)
    return config


def _check_names(registry: Registry, name: str, arguments: Arguments, at: str) -> Arguments:
    """Raise a UserError for an unknown built-in class or argument, and else return `arguments`."""
    registry.check_names(name, arguments, at)
    return arguments


def _with_defaults(registry: Registry, name: str, arguments: Arguments, at: str) -> Arguments:
    """Check the arguments for one Python class, such as a model, and add the class's defaults.

    This normally imports the class. The exception is a built-in augmentation whose arguments all
    equal their defaults. The default config includes such an augmentation, so every run of a
    classical model would otherwise import torch for nothing.
    """
    if registry is AUGMENTATIONS and name in registry:
        defaults = builtins(registry.kind)[name].defaults
        # `repr` tells 1 from 1.0 and from True, which `==` does not.
        if defaults is not None and repr(defaults | arguments) == repr(defaults):
            return defaults
    return registry.complete(name, arguments, at)


def _drop_inherited_defaults(
    given_keys: set[str], registry: Registry, name: str, arguments: Arguments, at: str
) -> Arguments:
    """Return a class's arguments from an old stored config, without the inherited defaults.

    Configs of format 1 and 2 listed the defaults that a user's Python class inherits from its base
    class, but those values were never passed to the class. An argument is kept if its dotted key is
    in `given_keys`, because then the user has set it.
    """
    set_by_user = {key: value for key, value in arguments.items() if f"{at}.{key}" in given_keys}
    return registry.without_inherited_defaults(name, arguments) | set_by_user


def complete_model(
    model: Model, update: ArgumentUpdate = _with_defaults, at: str = "model"
) -> Model:
    """Check a model's arguments, and return its settings with the defaults added.

    Args:
        model: The model's `name` and arguments, after `resolve_model` has replaced a preset such as
            `eegnet_pool8` with its class and values. Each member of an ensemble is completed in
            turn.
        update: The function that is applied to each class's arguments. The default checks the
            arguments and adds their defaults.
        at: The model's dotted key, for error messages.
    """
    if model["name"] == "ensemble":
        members = [complete_model(member, update, f"{at}.members") for member in model["members"]]
        return model | {"members": members}
    identity = {key: model[key] for key in ("name", KIND) if key in model}
    return identity | update(registry_of(model), *class_and_arguments(model), at)


def _update_all_classes(config: Config, update: ArgumentUpdate) -> Config:
    """Return a copy of the config in which `update` has replaced each class's arguments.

    These are the Python classes that the config names: the preprocessing steps, the models, the
    objectives and the augmentations.
    """
    steps = []
    for step in config.preprocess.steps:
        at = f"preprocess.{short_name(step['name'])}"
        steps.append({"name": step["name"]} | update(STEPS, *class_and_arguments(step), at))
    groups: dict[str, Any] = {
        "model": complete_model(config.model, update),
        "preprocess": config.preprocess.model_copy(update={"steps": steps}),
    }
    for group, registry in {"objective": OBJECTIVES, "augment": AUGMENTATIONS}.items():
        groups[group] = {}
        for key, values in getattr(config, group).items():
            target = {TARGET: values[TARGET]} if TARGET in values else {}
            arguments = update(registry, *entry_class_and_arguments(key, values), f"{group}.{key}")
            groups[group][key] = target | arguments
    return config.model_copy(update=groups)


def _check_steps(config: Config) -> None:
    """Refuse preprocessing steps that are in the wrong order or make pre-training impossible."""
    first_rescaling_step = None
    for step in config.preprocess.steps:
        name, step_class = step["name"], STEPS.find(step["name"])
        if first_rescaling_step and step_class.needs_microvolts(step):
            raise UserError(
                f"The step {name} needs the channels in microvolts, but the earlier step "
                f"{first_rescaling_step} rescales them. In preprocess, put {name} before "
                f"{first_rescaling_step}."
            )
        if step_class.rescales and not first_rescaling_step:
            first_rescaling_step = name
        if step_class.replaces_channels and config.pretrain and config.has_network:
            raise UserError(
                f"pretrain cannot be combined with the preprocessing step {name}, because that "
                "step computes new channels from each fold's training trials. A pre-trained "
                "network would not match these channels. Remove the step, or set pretrain=none."
            )
