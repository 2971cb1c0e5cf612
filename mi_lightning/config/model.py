"""The `model` group: a network, a classical model, a user's own class, or an ensemble."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from mi_lightning.config.classical import CLASSICAL
from mi_lightning.config.networks import NETWORKS, is_import_path
from mi_lightning.config.presets import preset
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
    """Complete a model's arguments from its preset, and check them."""
    name = str(values.get("name"))
    if is_import_path(name):
        return values
    defaults = preset("model", name)
    name = defaults["name"]
    arguments = {key: value for key, value in (defaults | values).items() if key != "name"}
    schema = (NETWORKS | CLASSICAL | {"ensemble": Ensemble})[name]
    model = {"name": name} | validate(schema, arguments, at).model_dump(mode="json")
    if name == "ensemble":
        model["members"] = [
            resolve_model(member if isinstance(member, dict) else {"name": member}, f"{at}.members")
            for member in model["members"]
        ]
        if any(member["name"] == "ensemble" for member in model["members"]):
            raise UserError("An ensemble cannot be a member of an ensemble.")
    return model


def members(model: Model) -> list[Model]:
    """Every model that has to be fitted."""
    return model["members"] * model["repeats"] if model["name"] == "ensemble" else [model]


def is_network(model: Model) -> bool:
    return model["name"] not in CLASSICAL
