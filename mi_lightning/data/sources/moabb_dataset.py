"""Makes MOABB's object for a set, from the user's arguments and our corrections."""

from inspect import signature
from typing import Any

from mi_lightning.config.moabb import Moabb
from mi_lightning.data.sources.moabb_sets import Quirks
from mi_lightning.errors import UserError, suggestion

_OTHER_NUMBERS = "MOABB numbers this set's sessions otherwise. Choose them in the protocol"


def create(config: Moabb, quirks: Quirks) -> Any:
    from moabb.datasets.utils import dataset_list

    name = config.name
    known = {cls.__name__: cls for cls in dataset_list if not cls.__name__.startswith("Fake")}
    if name not in known:
        raise UserError(f"MOABB has no data set '{name}'. {suggestion(name, known)}")
    arguments = _arguments(config, known[name], quirks)
    try:
        dataset = known[name](**arguments)
    except (AssertionError, LookupError, TypeError, ValueError) as error:
        given = " ".join(f"data.{key}={value}" for key, value in config.arguments.items())
        raise UserError(f"{name} does not take {given}: {error}") from None
    if dataset.paradigm != "imagery":
        raise UserError(f"{name} is a {dataset.paradigm} data set, not motor imagery.")
    vars(dataset).update(quirks.attributes)
    if getattr(dataset, "accept", None) is False:
        dataset.nemar_id = None  # the mirror would download it without asking
    return dataset


def _arguments(config: Moabb, kind: type, quirks: Quirks) -> dict[str, Any]:
    """Checked here, since many constructors take any keyword, and any text for true."""
    refused = quirks.refused | ({} if quirks.takes_sessions else {"sessions": _OTHER_NUMBERS})
    defaults = {
        key: parameter.default
        for key, parameter in signature(kind).parameters.items()
        if parameter.kind is not parameter.VAR_KEYWORD and key not in refused
    } | quirks.defaults
    arguments = quirks.defaults | config.arguments
    for key, value in config.arguments.items():
        if key in refused:
            raise UserError(f"data.{key} cannot be set for {config.name}: {refused[key]}.")
        if key not in defaults:
            keys = [*Moabb.model_fields, *defaults]
            raise UserError(f"Unknown key 'data.{key}' for {config.name}. {suggestion(key, keys)}")
        if isinstance(defaults[key], bool) and not isinstance(value, bool):
            raise UserError(f"data.{key}={value}: write true or false.")
        if key == "sessions" and not isinstance(value, list | None):
            arguments[key] = [value]
    return arguments
