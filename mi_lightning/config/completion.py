"""Has the chosen classes check their arguments and fill in their defaults, which imports them."""

from collections.abc import Callable
from typing import Any

from mi_lightning.config.catalog import short_name, trainer_arguments
from mi_lightning.config.model import Model, is_network
from mi_lightning.config.registry import (
    AUGMENTATIONS,
    CLASSICAL,
    NETWORKS,
    OBJECTIVES,
    STEPS,
    Arguments,
    Registry,
    check_keys,
    named,
    unnamed,
)
from mi_lightning.config.schema import Config
from mi_lightning.errors import UserError

Visit = Callable[[Registry, str, Arguments, str], Any]  # and the class, its arguments and its key


def complete(config: Config) -> Config:
    if extra := config.trainer.model_extra:
        check_keys(extra, trainer_arguments(), "trainer")
    _each_part(config, Registry.check_names)  # a mistyped key is answered before any import
    config = _each_part(config, Registry.complete)
    _check_steps(config)
    return config


def complete_model(model: Model, visit: Visit = Registry.complete, at: str = "model") -> Model:
    if model["name"] == "ensemble":
        members = [complete_model(member, visit, f"{at}.members") for member in model["members"]]
        return model | {"members": members}
    registry = NETWORKS if is_network(model) else CLASSICAL
    return {"name": model["name"]} | (visit(registry, *unnamed(model), at) or {})


def _each_part(config: Config, visit: Visit) -> Config:
    steps = [
        step | (visit(STEPS, *unnamed(step), f"preprocess.{short_name(step['name'])}") or {})
        for step in config.preprocess.steps
    ]
    parts: dict[str, Any] = {
        "model": complete_model(config.model, visit),
        "preprocess": config.preprocess.model_copy(update={"steps": steps}),
    }
    for group, registry in {"objective": OBJECTIVES, "augment": AUGMENTATIONS}.items():
        parts[group] = {
            key: values | (visit(registry, *named(key, values), f"{group}.{key}") or {})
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
