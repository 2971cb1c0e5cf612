"""This module checks the arguments of the Python classes that a config names, and adds defaults.

It is the last stage of composition, and it imports the chosen models, preprocessing steps,
objectives and augmentations.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from mi_lightning.config.catalog import builtin_classes, short_name, trainer_arguments
from mi_lightning.config.model import Model, registry_of
from mi_lightning.config.registry import (
    AUGMENTATIONS,
    IMPORT_PATH_KEY,
    KIND_KEY,
    OBJECTIVES,
    STEPS,
    Arguments,
    Registry,
    class_and_arguments,
    entry_class_and_arguments,
    refuse_unknown_keys,
)
from mi_lightning.config.schema import Config
from mi_lightning.errors import UserError

# `update(registry, class_name, arguments, key_prefix)` returns the class's new arguments.
ArgumentUpdate = Callable[[Registry, str, Arguments, str], Arguments]


def check_and_add_defaults(config: Config, is_old_format: bool = False) -> Config:
    """Check the arguments of each Python class that the config names, and add their defaults.

    Args:
        config: A config in which the keys with fixed types, such as `optim.lr`, are already
            validated.
        is_old_format: Whether the config was saved by an earlier release, in file format 1 or 2.

    Raises:
        UserError: If a key is unknown, a value is invalid or the preprocessing steps are in an
            impossible order.
    """
    extra_trainer_keys = config.trainer.model_extra  # the keys that pydantic has not checked
    if extra_trainer_keys:
        refuse_unknown_keys(extra_trainer_keys, trainer_arguments(), "trainer")
    # Names are checked first, so that a mistyped key is reported before any slow import.
    _update_all_classes(config, _check_builtin_keys)
    if is_old_format:
        # Such a config also lists the defaults of each class's base class, which were never used.
        config = _update_all_classes(config, partial(_drop_inherited_defaults, config.given_keys))
    config = _update_all_classes(config, _with_defaults)
    _check_steps(config)
    return config


def _check_builtin_keys(
    registry: Registry, name: str, arguments: Arguments, key_prefix: str
) -> Arguments:
    """Check the class `name` and its `arguments`, and return the arguments unchanged.

    Only the classes that come with mi-lightning are checked. An unknown name raises a UserError.
    """
    registry.check_builtin_keys(name, arguments, key_prefix)
    return arguments


def _with_defaults(
    registry: Registry, name: str, arguments: Arguments, key_prefix: str
) -> Arguments:
    """Check the arguments of the Python class `name`, and return them with its defaults added.

    `key_prefix` is where the arguments are in the config, such as "model", for error messages.
    """
    # `registry.complete` imports torch, which is slow. The default config has an augmentation, so
    # without this shortcut even a run with no neural network would import torch.
    is_builtin_augmentation = registry is AUGMENTATIONS and name in registry
    if is_builtin_augmentation:
        defaults = builtin_classes("augmentation")[name].defaults  # read from the source code
        if defaults is not None and _are_all_defaults(arguments, defaults):
            return defaults
    return registry.complete(name, arguments, key_prefix)


def _are_all_defaults(arguments: Arguments, defaults: Arguments) -> bool:
    """Return whether each of `arguments` has the same value and type as its entry in `defaults`."""
    # `repr` tells 1 from 1.0 and from True, which `==` does not.
    return repr(defaults | arguments) == repr(defaults)


def _drop_inherited_defaults(
    given_keys: set[str], registry: Registry, name: str, arguments: Arguments, key_prefix: str
) -> Arguments:
    """Remove a base class's default values from the `arguments` of the Python class `name`.

    Earlier releases saved these defaults in a run's config, but never passed them to the class.
    Passing them now could build a different object than the old run did.

    An argument that the user has set is always kept. `given_keys` has the full key of each such
    argument, such as "model.depth" if `key_prefix` is "model".
    """
    set_by_user = {
        key: value for key, value in arguments.items() if f"{key_prefix}.{key}" in given_keys
    }
    return registry.without_inherited_defaults(name, arguments) | set_by_user


def complete_model(
    model: Model, update_arguments: ArgumentUpdate = _with_defaults, key_prefix: str = "model"
) -> Model:
    """Check a model's arguments, and return its settings with the defaults added.

    Args:
        model: The model's `name` and arguments, after `resolve_model` has replaced a preset such as
            `eegnet_pool8` with its class and values. Each member of an ensemble is completed in
            turn.
        update_arguments: The function that is applied to the arguments of each model. By default,
            it checks them and adds their defaults.
        key_prefix: Where these settings are in the config, for error messages.
    """
    if model["name"] == "ensemble":
        members = [
            complete_model(member, update_arguments, f"{key_prefix}.members")
            for member in model["members"]
        ]
        return model | {"members": members}
    class_name, arguments = class_and_arguments(model)
    new_arguments = update_arguments(registry_of(model), class_name, arguments, key_prefix)
    # These are no arguments of the class. `KIND_KEY` marks a user's model as an estimator.
    name_and_kind = {key: model[key] for key in ("name", KIND_KEY) if key in model}
    return name_and_kind | new_arguments


def _update_all_classes(config: Config, update_arguments: ArgumentUpdate) -> Config:
    """Return a copy of the config with new arguments for each Python class that it names.

    The classes are the preprocessing steps, models, objectives and augmentations. For each one,
    `update_arguments(registry, class_name, arguments, key_prefix)` returns the new arguments. A
    registry, such as `STEPS`, finds the classes of one kind by name.
    """
    steps = []
    for step in config.preprocess.steps:
        class_name, arguments = class_and_arguments(step)
        key_prefix = f"preprocess.{short_name(class_name)}"
        new_arguments = update_arguments(STEPS, class_name, arguments, key_prefix)
        steps.append({"name": class_name} | new_arguments)
    new_sections: dict[str, Any] = {
        "model": complete_model(config.model, update_arguments),  # also updates ensemble members
        "preprocess": config.preprocess.model_copy(update={"steps": steps}),
    }
    for group, registry in {"objective": OBJECTIVES, "augment": AUGMENTATIONS}.items():
        new_sections[group] = {}
        for key, values in getattr(config, group).items():
            class_name, arguments = entry_class_and_arguments(key, values)
            new_arguments = update_arguments(registry, class_name, arguments, f"{group}.{key}")
            if IMPORT_PATH_KEY in values:  # Keep `_target_`, which says where a user's class is.
                new_arguments = {IMPORT_PATH_KEY: values[IMPORT_PATH_KEY]} | new_arguments
            new_sections[group][key] = dict(new_arguments)
    return config.model_copy(update=new_sections)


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
