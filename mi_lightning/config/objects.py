"""Objects that a config gives as Hydra users do: `{_target_: my.Probe, every: 2}`."""

from typing import Any

from mi_lightning.config.registry import TARGET, import_class
from mi_lightning.errors import UserError


def instantiate(spec: Any, at: str, *first: Any) -> Any:
    """Lists and mappings are searched for objects too. `first` goes before the keywords."""
    if isinstance(spec, list):
        return [instantiate(item, at) for item in spec]
    if not isinstance(spec, dict):
        return spec
    arguments = {k: instantiate(v, at) for k, v in spec.items() if k not in (TARGET, "_partial_")}
    if TARGET not in spec:
        return arguments
    cls = import_class(str(spec[TARGET]))
    try:
        return cls(*first, *arguments.pop("_args_", ()), **arguments)
    except Exception as error:
        raise UserError(
            f"{at}: cannot build {spec[TARGET]}: {type(error).__name__}: {error}"
        ) from error


def as_object_list(objects: Any) -> list[Any]:
    """Hydra users write callbacks as one, as a list, or as a mapping by name. Built or not."""
    if isinstance(objects, dict) and TARGET not in objects:
        objects = list(objects.values())
    return [o for o in (objects if isinstance(objects, list) else [objects]) if o is not None]


def import_paths_in(value: Any) -> list[str]:
    """The import path of every object that `value` names, however deep it lies."""
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else []
    own = [str(value[TARGET])] if isinstance(value, dict) and TARGET in value else []
    return own + [target for item in items for target in import_paths_in(item)]
