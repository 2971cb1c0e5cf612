"""Create a MOABB data set object from the user's arguments, with mi-lightning's corrections."""

from inspect import signature
from typing import Any

from mi_lightning.config.moabb import Moabb
from mi_lightning.data.sources.moabb_quirks import DatasetInfo
from mi_lightning.errors import UserError, suggestion

_WHY_NOT_SESSIONS = (
    "MOABB numbers this set's sessions differently from mi-lightning. Choose them with "
    "protocol.train_sessions and protocol.test_sessions"
)


def create_dataset(config: Moabb, dataset_info: DatasetInfo) -> Any:
    """Return MOABB's object for the data set in `data.name`.

    Args:
        config: The `data` settings. Keys that mi-lightning does not know are passed to MOABB's
            constructor.
        dataset_info: Our corrections to MOABB's defaults and attributes for this data set.

    Raises:
        UserError: If MOABB has no such imagery data set, or if an argument does not suit it.
    """
    from moabb.datasets.utils import dataset_list

    name = config.name
    by_name = {cls.__name__: cls for cls in dataset_list if not cls.__name__.startswith("Fake")}
    if name not in by_name:
        raise UserError(f"MOABB has no data set '{name}'. {suggestion(name, by_name)}")
    arguments = _constructor_arguments(config, by_name[name], dataset_info)
    try:
        dataset = by_name[name](**arguments)
    except (AssertionError, LookupError, TypeError, ValueError) as error:
        given = " ".join(f"data.{key}={value}" for key, value in config.arguments.items())
        raise UserError(f"The data set {name} does not accept {given}: {error}") from None
    if dataset.paradigm != "imagery":
        raise UserError(
            f"{name} is a {dataset.paradigm} data set, not motor imagery. Choose another data.name."
        )
    vars(dataset).update(dataset_info.attributes)
    if getattr(dataset, "accept", None) is False:
        # The user has not accepted the data set's licence. Turn off downloads from the mirror site
        # NEMAR, because they would skip the check for that.
        dataset.nemar_id = None
    return dataset


def _constructor_arguments(
    config: Moabb, dataset_class: type, dataset_info: DatasetInfo
) -> dict[str, Any]:
    """Check the user's arguments for MOABB's constructor, and add our defaults to them.

    A UserError is raised for a key that is unknown or that we forbid for this data set, and for a
    boolean key with another kind of value. MOABB would not notice these mistakes, because many of
    its constructors accept any keyword, and treat any text as true.
    """
    refused = dict(dataset_info.refused)
    if not dataset_info.accepts_sessions:
        refused["sessions"] = _WHY_NOT_SESSIONS
    # The keys that the user may set. A key's default shows whether the key is boolean.
    default_by_allowed_key = {}
    for key, parameter in signature(dataset_class).parameters.items():
        if parameter.kind is not parameter.VAR_KEYWORD and key not in refused:
            default_by_allowed_key[key] = parameter.default
    default_by_allowed_key |= dataset_info.defaults

    # MOABB applies its own defaults, so only ours are passed to it.
    arguments = dataset_info.defaults | config.arguments
    for key, value in config.arguments.items():
        if key in refused:
            raise UserError(f"data.{key} cannot be set for {config.name}: {refused[key]}.")
        if key not in default_by_allowed_key:
            keys = [*Moabb.model_fields, *default_by_allowed_key]
            raise UserError(f"Unknown key 'data.{key}' for {config.name}. {suggestion(key, keys)}")
        if isinstance(default_by_allowed_key[key], bool) and not isinstance(value, bool):
            raise UserError(f"data.{key}={value} is not valid. For this key, write true or false.")
        if key == "sessions" and not isinstance(value, list | None):
            arguments[key] = [value]
    return arguments
