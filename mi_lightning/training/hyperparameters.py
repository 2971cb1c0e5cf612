"""This module checks the arguments of `EEGModule`, and turns them into basic Python types.

A checkpoint stores those values, so it can be loaded with `weights_only=True`.
"""

import re
from collections.abc import Sequence
from typing import Any

import fsspec
import torch
from torch import nn

from mi_lightning.config.catalog import short_name
from mi_lightning.config.completion import complete_model
from mi_lightning.config.model import resolve_model
from mi_lightning.config.objects import import_paths_in
from mi_lightning.config.presets import preset
from mi_lightning.config.registry import (
    IMPORT_PATH_KEY,
    NETWORKS,
    OBJECTIVES,
    entry_class_and_arguments,
    require_trust,
)
from mi_lightning.config.section import validate
from mi_lightning.config.training import Optim
from mi_lightning.errors import UserError

VERSION_KEY = "module_version"  # The key of the format's version in a Lightning checkpoint.
# These keys of `optim` do not belong to the module. Each value says what to use in their place.
SET_ELSEWHERE = {
    "batch_size": "EEGDataModule, as optim.batch_size",
    "patience": "EarlyStopping",
    "min_epochs": "the Trainer's min_epochs",
    "select": "ModelCheckpoint",
    "snapshots": "ModelCheckpoint",
    "average": "WeightAveraging",
}
# A checkpoint may name torch's own optimisers and schedulers without being trusted.
_TORCH_OPTIM_CLASS = r"torch\.optim\.(lr_scheduler\.)?[A-Z]\w*"


def optim_keywords(optim: Optim) -> dict[str, Any]:
    """Return the keyword arguments that give an `EEGModule` the settings in `optim`."""
    return {"optim": optim.name} | optim.model_dump(exclude={"name", *SET_ELSEWHERE})


def resolve_arguments(
    model: Any, objectives: Sequence[str] | dict[str, Any], settings: dict[str, Any]
) -> tuple[Optim, dict[str, Any]]:
    """Check the arguments of an `EEGModule`, and fill in their defaults.

    Args:
        model: A model's name, a dict of its name and arguments, or a torch module.
        objectives: Names or import paths, or a dict that maps each of them to its arguments.
        settings: The other keywords, which are keys of `optim` and arguments of the model.

    Returns:
        The optimiser's settings, and a dict of all hyperparameters as plain values. The dict's
        `model` entry is None if `model` is a torch module.

    Raises:
        UserError: An argument is unknown, invalid, or has no effect on the module.
    """
    for key in settings:
        if key in SET_ELSEWHERE:
            raise UserError(
                f"The argument {key} has no effect on an EEGModule. Remove it. For the same "
                f"purpose, use {SET_ELSEWHERE[key]}."
            )
    optim_values = {key: value for key, value in settings.items() if key in Optim.model_fields}
    optim = validate(Optim, preset("optim", settings.get("optim", "adam")) | optim_values, "optim")
    model_arguments = {
        key: value for key, value in settings.items() if key not in optim_values and key != "optim"
    }
    hyperparameters = {
        "model": _model_hyperparameters(model, model_arguments),
        "objectives": _objective_hyperparameters(objectives),
    }
    return optim, hyperparameters | optim_keywords(optim)


def _model_hyperparameters(model: Any, arguments: dict[str, Any]) -> dict[str, Any] | None:
    """Return the model's name and all its arguments, as a dict that a checkpoint can store.

    A user's torch module, which is already built, has no such description. The result is then None.
    """
    # A checkpoint of such a module stores `model=None`, and loading it calls this function again.
    if model is None:
        raise UserError(
            "This checkpoint was made with your own torch module, and contains only the module's "
            "weights. Build the same kind of module and pass it to load_from_checkpoint, as in "
            "model=Net(...)."
        )
    if isinstance(model, nn.Module):
        if arguments:
            raise UserError(
                f"Unknown argument '{min(arguments)}'. The torch module is already built, so "
                "EEGModule cannot pass arguments to it. Remove the argument, or pass it to the "
                "torch module's own constructor."
            )
        return None
    named_model = model if isinstance(model, dict) else {"name": model}
    # A name may stand for a variant of a model, with ready-made arguments. Add those arguments.
    values = resolve_model(named_model | arguments)
    # In a checkpoint, the model also lists its channels. Keep them out of the check of settings.
    channels = {"ch_names": values.pop("ch_names")} if "ch_names" in values else {}
    return complete_model(values) | channels  # checks the arguments and adds the class's defaults


def _objective_hyperparameters(objectives: Sequence[Any] | dict[str, Any]) -> dict[str, Any]:
    """Return all the arguments of each objective (a change to the loss), by its short name."""
    if isinstance(objectives, str):
        objectives = [objectives]
    if not isinstance(objectives, dict):
        objectives = {name: {} for name in objectives}
    resolved = {}
    for objective, settings in objectives.items():
        if isinstance(objective, type):
            name = f"{objective.__module__}.{objective.__name__}"
        else:
            name = str(objective)
        key = short_name(name)
        # First add the objective's preset: the values that `objective=NAME` gives in a config. For
        # a user's class, that is only its import path, which `settings` may already contain.
        if IMPORT_PATH_KEY not in settings:
            settings = preset("objective", name) | settings
        # Then check the arguments, and take any missing ones from the constructor's defaults.
        class_name, given_arguments = entry_class_and_arguments(key, settings)
        all_arguments = OBJECTIVES.complete(class_name, given_arguments, f"objective.{key}")
        resolved[key] = settings | all_arguments
    return resolved


def read_checkpoint(source: Any, weights_only: bool) -> dict[str, Any]:
    """Load a Lightning checkpoint onto the CPU.

    Args:
        source: A path, a URL or an open file. An open file is rewound afterwards.
        weights_only: Whether to refuse anything but tensors and plain values.
    """
    if hasattr(source, "read"):
        state = torch.load(source, "cpu", weights_only=weights_only)
        source.seek(0)
        return state
    with fsspec.open(str(source), "rb") as file:
        return torch.load(file, "cpu", weights_only=weights_only)


def upgraded_arguments(state: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Return corrected `model` and `objectives` arguments for a checkpoint of an old release.

    Old releases stored too many arguments for a user's Python class: they also stored the defaults
    of its base classes. Training did not pass those values to the class, so loading must not pass
    them either. For a newer checkpoint, the result is empty.

    Args:
        state: The checkpoint.
        overrides: The arguments that the caller gives in place of the stored ones.
    """
    if VERSION_KEY in state:  # Old releases did not store a version.
        return {}
    stored = _stored_arguments(state, overrides)
    arguments: dict[str, Any] = {}
    if stored.get("model"):
        model = stored["model"]
        arguments["model"] = NETWORKS.without_inherited_defaults(model["name"], model)
    if stored.get("objectives"):
        arguments["objectives"] = {}
        for name, settings in stored["objectives"].items():
            # The objective's class is the import path in its settings, or else its own name.
            class_name, _ = entry_class_and_arguments(name, settings)
            corrected = OBJECTIVES.without_inherited_defaults(class_name, settings)
            arguments["objectives"][name] = corrected
    return arguments


def check_trust(state: dict[str, Any], overrides: dict[str, Any]) -> None:
    """Refuse a checkpoint if building its `EEGModule` would import an untrusted Python class.

    Args:
        state: The checkpoint.
        overrides: The arguments that the caller gives in place of the stored ones.

    Raises:
        UserError: The checkpoint refers to a class that is neither built in nor from `torch.optim`.
    """
    stored = _stored_arguments(state, overrides)
    model = stored.pop("model", None) or {}
    objectives = stored.pop("objectives", {})
    objective_classes = [
        entry_class_and_arguments(key, values)[0] for key, values in objectives.items()
    ]
    names = [
        model.get("name", "eegnet"),
        *objective_classes,
        *objectives.keys(),  # A key may itself be an import path.
        *import_paths_in([model, stored]),
        stored.get("_instantiator", ""),  # Lightning would import and call this function.
        stored.get("name", ""),  # An argument called "name" would replace the model's name.
    ]
    for name in map(str, names):
        if not re.fullmatch(_TORCH_OPTIM_CLASS, name):
            # Built-in names such as "eegnet" pass. `holder` is the start of the error message.
            require_trust(name, trust_code=False, holder="This checkpoint names")


def _stored_arguments(state: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Return the checkpoint's hyperparameters, without those that the caller replaces."""
    stored = state.get("hyper_parameters", {})
    return {key: value for key, value in stored.items() if key not in overrides}
