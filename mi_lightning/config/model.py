"""This module checks the `model` settings of a config, and tells which kind of model they choose.

A model is a network, a classical model, a user's own estimator, or an ensemble of those.
"""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.presets import preset
from mi_lightning.config.registry import (
    CLASSICAL,
    ESTIMATORS,
    IMPORT_PATH_KEY,
    KIND_KEY,
    NETWORKS,
    Registry,
    import_module_of,
    split_import_path,
)
from mi_lightning.config.section import Count, Section, Weight, validate
from mi_lightning.errors import UserError, suggestion

# A model's settings: its `name`, and the arguments of its constructor.
Model = dict[str, Any]


class EnsembleConfig(Section):
    """The keys of `model=ensemble`, which averages the probabilities of several models."""

    members: Annotated[
        list[Any],
        Field(min_length=1, max_length=100),
        BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
    ]
    """The models to combine. Each is a choice of `model`, or a mapping of its `name` and its
    arguments."""
    repeats: Annotated[Count, Field(le=100)]
    """How many times each member is trained, each time from another seed."""
    sharpness: Weight
    """How strongly better members are favoured: the weights are a softmax of `sharpness` times
    validation accuracy. 0 gives equal weights, and needs no validation trials."""


def resolve_model(values: Model, key_prefix: str = "model") -> Model:
    """Return a model's settings with the default values of the chosen model added.

    If the name stands for a variant of a model, it is replaced by that model's own name. For
    example, `eegnet_pool8` becomes `eegnet` with `pool` set to 8. Nothing is imported.

    Args:
        values: A model's `name` or `_target_`, and any of its arguments.
        key_prefix: Where these settings are in the config, for error messages.
    """
    values = _rename_target_to_name(values, key_prefix)
    if not is_import_path(str(values["name"])):
        defaults = _load_model_defaults(str(values["name"]), key_prefix)
        values = defaults | values | {"name": defaults["name"]}
    if values["name"] == "ensemble":
        return _resolve_ensemble(values, key_prefix)
    return values


def _resolve_ensemble(values: Model, key_prefix: str) -> Model:
    """Check an ensemble's own settings, and add the default values of each of its members."""
    arguments = {key: value for key, value in values.items() if key != "name"}
    ensemble = validate(EnsembleConfig, arguments, key_prefix)
    models = [
        member if isinstance(member, dict) else {"name": member} for member in ensemble.members
    ]
    for model in models:
        name = str(_rename_target_to_name(model, key_prefix)["name"])
        if _load_model_defaults(name, key_prefix)["name"] == "ensemble":
            raise UserError(
                "An ensemble cannot be a member of an ensemble. List the inner ensemble's models "
                "directly in model.members."
            )
    resolved = [resolve_model(model, f"{key_prefix}.members") for model in models]
    return {"name": "ensemble", **ensemble.model_dump(), "members": resolved}


def _load_model_defaults(name: str, key_prefix: str) -> Model:
    """Return the default settings of the model called `name`, such as `eegnet_pool8`.

    The result has the model's class under the key "name". `key_prefix` is where the model is in the
    config, such as "model", for error messages.
    """
    defaults = preset("model", name)
    # A user's file may give the class as `_target_`, in Hydra's style.
    return _rename_target_to_name(defaults, key_prefix)


def _rename_target_to_name(values: Model, key_prefix: str) -> Model:
    """Return a model's settings with the key `_target_`, if there is one, replaced by `name`."""
    if "name" not in values and IMPORT_PATH_KEY not in values:
        raise UserError(
            f"{key_prefix} needs a name. Set its 'name' key to a built-in model such as eegnet, "
            "or to the import path of your own class, such as my.Net."
        )
    others = {key: value for key, value in values.items() if key != IMPORT_PATH_KEY}
    return {"name": values.get(IMPORT_PATH_KEY)} | others


def members(model: Model) -> list[Model]:
    """Return every model that must be trained.

    For an ensemble, that is its list of members, repeated `repeats` times. Otherwise it is
    `[model]`.
    """
    return model["members"] * model["repeats"] if model["name"] == "ensemble" else [model]


def registry_of(model: Model) -> Registry:
    """Return the registry, which finds and builds Python classes, for this kind of model.

    That is ESTIMATORS for a user's own scikit-learn estimator, CLASSICAL for a built-in model such
    as `csp_lda`, and NETWORKS for any neural network. Nothing is imported, so a user's class counts
    as a network unless its settings contain `_kind_: estimator`.
    """
    is_user_estimator = is_import_path(model["name"]) and model.get(KIND_KEY) == "estimator"
    if is_user_estimator:
        return ESTIMATORS
    return CLASSICAL if model["name"] in CLASSICAL else NETWORKS


def is_network(model: Model) -> bool:
    """Return whether `model` is a neural network. Call it only for one model, not an ensemble."""
    return registry_of(model) is NETWORKS


def mark_estimators(model: Model) -> Model:
    """Add `_kind_: estimator` to a model's settings if it is a user's scikit-learn estimator.

    The user's class or function is imported to find that out. The mark is saved with the config, so
    that later code need not import it. In an ensemble, each member is examined.

    Args:
        model: The model's settings with their defaults, from `resolve_model`. They are not changed.
    """
    if model["name"] == "ensemble":
        return model | {"members": [mark_estimators(member) for member in model["members"]]}
    unmarked = {key: value for key, value in model.items() if key != KIND_KEY}
    if is_import_path(model["name"]) and _is_estimator_path(model["name"]):
        return unmarked | {KIND_KEY: "estimator"}
    return unmarked


def _is_estimator_path(path: str) -> bool:
    """Return True if `path` imports an estimator class or a function, and False for a network.

    Raises:
        UserError: If `path` imports anything else, such as a model that is already built.
    """
    module_name, name = split_import_path(path)
    module = import_module_of(path)
    target = getattr(module, name, None)
    if not isinstance(target, type) and (hasattr(target, "fit") or hasattr(target, "forward")):
        raise UserError(
            f"The Python variable {path} holds an already built model, but each fold needs a new "
            "one. Set model to the import path of its class, or of a function that returns a new "
            "estimator."
        )
    if not _can_be_model(target):
        candidates = [key for key, value in vars(module).items() if _can_be_model(value)]
        raise UserError(
            f"The Python module {module_name} has no torch module class '{name}', and no estimator "
            f"class or function of that name. {suggestion(name, candidates)}"
        )
    return not _is_torch_class(target)


def _can_be_model(value: object) -> bool:
    """Return whether `value` is a torch module's class, a class with `fit`, or a function."""
    if isinstance(value, type):
        return _is_torch_class(value) or hasattr(value, "fit")
    return callable(value)


def _is_torch_class(value: object) -> bool:
    """Return whether `value` is a subclass of `torch.nn.Module`, without importing torch."""
    bases = value.__mro__ if isinstance(value, type) else ()
    return any(base.__module__ == "torch.nn.modules.module" for base in bases)
