"""An EEGModule's arguments as plain values, so that its checkpoints load with `weights_only`."""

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
    NETWORKS,
    OBJECTIVES,
    TARGET,
    entry_class_and_arguments,
    require_trust,
)
from mi_lightning.config.section import validate
from mi_lightning.config.training import Optim
from mi_lightning.errors import UserError

VERSION_KEY = "module_version"  # in a Lightning checkpoint
# The keys of `optim` that are not the module's, and who takes them under a Trainer of one's own.
ELSEWHERE = {
    "batch_size": "EEGDataModule, as optim.batch_size",
    "patience": "EarlyStopping",
    "min_epochs": "the Trainer's min_epochs",
    "select": "ModelCheckpoint",
    "snapshots": "ModelCheckpoint",
    "average": "WeightAveraging",
}


def settings_of(optim: Optim) -> dict[str, Any]:
    """The keywords that give a module this `optim`."""
    return {"optim": optim.name} | optim.model_dump(exclude={"name", *ELSEWHERE})


def check(
    model: Any, objectives: Sequence[str] | dict[str, Any], settings: dict[str, Any]
) -> tuple[Optim, dict[str, Any]]:
    for key in settings.keys() & ELSEWHERE.keys():
        raise UserError(f"{key} has no effect on an EEGModule. Use {ELSEWHERE[key]}.")
    of_optim = {key: value for key, value in settings.items() if key in Optim.model_fields}
    optim = validate(Optim, preset("optim", settings.get("optim", "adam")) | of_optim, "optim")
    arguments = {k: v for k, v in settings.items() if k not in of_optim and k != "optim"}
    if model is None:
        raise UserError("This checkpoint was made with a torch module. Give one: model=Net(...).")
    if isinstance(model, nn.Module) and arguments:
        raise UserError(f"Unknown argument '{min(arguments)}': the torch module is already built.")
    named_model = model if isinstance(model, dict) else {"name": model}
    plain = None
    if not isinstance(model, nn.Module):
        values = resolve_model(named_model | arguments)
        # A checkpoint's model lists the channels that it was built for. They are not settings.
        channels = {"ch_names": values.pop("ch_names")} if "ch_names" in values else {}
        plain = complete_model(values) | channels
    return optim, {"model": plain, "objectives": _objectives(objectives)} | settings_of(optim)


def _objectives(given: Sequence[Any] | dict[str, Any]) -> dict[str, Any]:
    listed = [given] if isinstance(given, str) else given
    parts = {}
    for name, values in (
        given if isinstance(given, dict) else {name: {} for name in listed}
    ).items():
        name = f"{name.__module__}.{name.__name__}" if isinstance(name, type) else str(name)
        key, values = (
            short_name(name),
            values if TARGET in values else preset("objective", name) | values,
        )
        parts[key] = values | OBJECTIVES.complete(
            *entry_class_and_arguments(key, values), f"objective.{key}"
        )
    return parts


def read_checkpoint(source: Any, weights_only: bool) -> dict[str, Any]:
    """`source` is a path, a URL or an open file, which is left at its start."""
    if hasattr(source, "read"):
        state = torch.load(source, "cpu", weights_only=weights_only)
        source.seek(0)
        return state
    with fsspec.open(str(source), "rb") as file:
        return torch.load(file, "cpu", weights_only=weights_only)


def upgraded(state: dict[str, Any], replaced: dict[str, Any]) -> dict[str, Any]:
    """The arguments to give in place of those that an older checkpoint has.

    Before it had a version, a checkpoint recorded defaults that a user's class was never given.
    """
    if VERSION_KEY in state:
        return {}
    stored = {k: v for k, v in state.get("hyper_parameters", {}).items() if k not in replaced}
    arguments: dict[str, Any] = {}
    if model := stored.get("model"):
        arguments["model"] = NETWORKS.without_inherited_defaults(model["name"], model)
    if objectives := stored.get("objectives"):
        arguments["objectives"] = {
            key: OBJECTIVES.without_inherited_defaults(
                entry_class_and_arguments(key, values)[0], values
            )
            for key, values in objectives.items()
        }
    return arguments


def check_trust(state: dict[str, Any], replaced: dict[str, Any]) -> None:
    """Building the module from this checkpoint must import nothing that it names."""
    stored = {k: v for k, v in state.get("hyper_parameters", {}).items() if k not in replaced}
    model, objectives = stored.pop("model", None) or {}, stored.pop("objectives", {})
    names = [
        model.get("name", "eegnet"),
        *(entry_class_and_arguments(*part)[0] for part in objectives.items()),
    ]
    names += [
        *objectives,
        *import_paths_in([model, stored]),
        stored.get("_instantiator", ""),
        stored.get("name", ""),
    ]
    for name in map(str, names):
        if not re.fullmatch(r"torch\.optim\.(lr_scheduler\.)?[A-Z]\w*", name):
            require_trust(name, False, "This checkpoint names")
