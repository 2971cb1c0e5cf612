"""The `model` group: a network, a classical model, a user's own estimator, or an ensemble."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.presets import preset
from mi_lightning.config.registry import (
    CLASSICAL,
    ESTIMATORS,
    KIND,
    NETWORKS,
    TARGET,
    Registry,
    import_home,
    split_path,
)
from mi_lightning.config.section import Count, Section, Weight, validate
from mi_lightning.errors import UserError, suggestion

Model = dict[str, Any]  # `name`, and that model's arguments


class EnsembleConfig(Section):
    members: Annotated[
        list[Any],
        Field(min_length=1, max_length=100),
        BeforeValidator(lambda m: [m] if isinstance(m, str) else m),
    ]
    repeats: Annotated[Count, Field(le=100)]
    sharpness: Weight


def resolve_model(values: Model, at: str = "model") -> Model:
    """From a choice's name to that of its class, with the choice's values. Nothing is imported."""
    values = _named(values, at)
    if not is_import_path(str(values["name"])):
        chosen = _named(preset("model", str(values["name"])), at)
        values = chosen | values | {"name": chosen["name"]}
    if values["name"] != "ensemble":
        return values
    ensemble = validate(EnsembleConfig, {k: v for k, v in values.items() if k != "name"}, at)
    parts = [
        member if isinstance(member, dict) else {"name": member} for member in ensemble.members
    ]
    if any(
        _named(preset("model", str(_named(p, at)["name"])), at)["name"] == "ensemble" for p in parts
    ):
        raise UserError("An ensemble cannot be a member of an ensemble.")
    resolved = [resolve_model(part, f"{at}.members") for part in parts]
    return {"name": "ensemble", **ensemble.model_dump(), "members": resolved}


def _named(values: Model, at: str) -> Model:
    if not values.keys() & {"name", TARGET}:
        raise UserError(f"{at} needs a name: a choice of model, or a class's import path.")
    return {"name": values.get(TARGET)} | {k: v for k, v in values.items() if k != TARGET}


def members(model: Model) -> list[Model]:
    """Every model that has to be fitted."""
    return model["members"] * model["repeats"] if model["name"] == "ensemble" else [model]


def registry_of(model: Model) -> Registry:
    """Which kind of model this is. Nothing is imported.

    An import path is a network unless `with_kind` has marked it, which a stored config keeps.
    """
    if is_import_path(model["name"]) and model.get(KIND) == ESTIMATORS.kind:
        return ESTIMATORS
    return CLASSICAL if model["name"] in CLASSICAL else NETWORKS


def is_network(model: Model) -> bool:
    return registry_of(model) is NETWORKS


def with_kind(model: Model) -> Model:
    """Import a resolved model's own classes and functions, and mark those that give estimators."""
    if model["name"] == "ensemble":
        return model | {"members": [with_kind(member) for member in model["members"]]}
    unmarked = {key: value for key, value in model.items() if key != KIND}
    if is_import_path(model["name"]) and _gives_estimator(model["name"]):
        return unmarked | {KIND: ESTIMATORS.kind}
    return unmarked


def _gives_estimator(path: str) -> bool:
    """True for an estimator's class or a function, and False for a torch module's class."""
    home, name = split_path(path)
    module = import_home(path)
    found = getattr(module, name, None)
    if not isinstance(found, type) and (hasattr(found, "fit") or hasattr(found, "forward")):
        raise UserError(
            f"{path} is already built, but each fold needs a new model. Name its class, or a "
            "function that returns the estimator."
        )
    if not _can_be_model(found):
        others = [key for key, value in vars(module).items() if _can_be_model(value)]
        raise UserError(
            f"{home} has no torch module class '{name}', and no estimator class or function of "
            f"that name. {suggestion(name, others)}"
        )
    return not _is_torch_class(found)


def _can_be_model(value: object) -> bool:
    if isinstance(value, type):
        return _is_torch_class(value) or hasattr(value, "fit")
    return callable(value)


def _is_torch_class(value: object) -> bool:
    """Told by the names of its bases, so that torch need not be imported."""
    bases = value.__mro__ if isinstance(value, type) else ()
    return any(base.__module__ == "torch.nn.modules.module" for base in bases)
