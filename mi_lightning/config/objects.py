"""This module builds objects from Hydra-style mappings such as `{_target_: my.Probe, every: 2}`.

Callbacks, loggers, optimisers and schedulers are written like this in a config.
"""

from typing import Any

from mi_lightning.config.registry import IMPORT_PATH_KEY, import_class
from mi_lightning.errors import UserError


def instantiate(spec: Any, config_key: str, *leading_arguments: Any) -> Any:
    """Build the object that `spec` describes, and any objects that are nested in it.

    Args:
        spec: A mapping of `_target_` and the class's arguments. A list or another mapping is
            searched for such objects, and any other value is returned as it is.
        config_key: The dotted key of `spec`, for error messages.
        *leading_arguments: The first arguments of the outermost class, such as the parameters
            for an optimiser.

    Raises:
        UserError: If a class cannot be imported, or its constructor fails.
    """
    if isinstance(spec, list):
        return [instantiate(item, config_key) for item in spec]
    if not isinstance(spec, dict):
        return spec
    arguments = {
        key: instantiate(value, config_key)
        for key, value in spec.items()
        if key not in (IMPORT_PATH_KEY, "_partial_")
    }
    if IMPORT_PATH_KEY not in spec:
        return arguments
    cls = import_class(str(spec[IMPORT_PATH_KEY]))
    try:
        return cls(*leading_arguments, *arguments.pop("_args_", ()), **arguments)
    except Exception as error:
        raise UserError(
            f"{config_key}: cannot build {spec[IMPORT_PATH_KEY]}: {type(error).__name__}: {error} "
            "(check the arguments that the config gives this Python class)."
        ) from error


def as_object_list(objects: Any) -> list[Any]:
    """Return the config's callbacks or loggers as a flat list, with any None removed.

    Args:
        objects: One object, a list of objects, or a mapping of them by name, as Hydra allows. An
            object may be built already, or still be a mapping with `_target_`.
    """
    if isinstance(objects, dict) and IMPORT_PATH_KEY not in objects:
        objects = list(objects.values())
    elif not isinstance(objects, list):
        objects = [objects]
    return [item for item in objects if item is not None]


def import_paths_in(value: Any) -> list[str]:
    """Return the `_target_` of every object in `value`, at any depth of lists and mappings."""
    if isinstance(value, list):
        return [path for item in value for path in import_paths_in(item)]
    if not isinstance(value, dict):
        return []
    own_path = [str(value[IMPORT_PATH_KEY])] if IMPORT_PATH_KEY in value else []
    return own_path + import_paths_in(list(value.values()))
