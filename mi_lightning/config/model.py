"""The `model` group: a network, a classical model, a user's own class, or an ensemble."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.presets import preset
from mi_lightning.config.registry import CLASSICAL, TARGET
from mi_lightning.config.section import Count, Section, Weight, validate
from mi_lightning.errors import UserError

Model = dict[str, Any]  # `name`, and that model's arguments


class Ensemble(Section):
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
    ensemble = validate(Ensemble, {k: v for k, v in values.items() if k != "name"}, at)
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


def is_network(model: Model) -> bool:
    return model["name"] not in CLASSICAL
