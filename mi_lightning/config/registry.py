"""Finds a model, objective, augmentation or preprocessing step, checks it and builds it.

Ours and a user's are alike: a class whose constructor's annotations and defaults are its schema.
A user's estimator may also come from a function, whose arguments are read in the same way.
"""

import inspect
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from importlib import import_module, invalidate_caches
from math import isfinite
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, get_type_hints

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, WrapValidator, create_model

from mi_lightning.config import catalog
from mi_lightning.config.catalog import SUPPLIED, is_import_path
from mi_lightning.config.section import validate
from mi_lightning.errors import UserError, listing, suggestion

Arguments = dict[str, Any]
TARGET = "_target_"
KIND = "_kind_"  # no argument is likely to have this name
TRANSDUCTIVE = "transductive"
PRETRAINED = "pretrained"  # where a network's `from_pretrained` finds its weights
LOADED = "_loaded_"  # what was read there, apart from the weights. Decoders store it.
_FIELD = "field: "
_NOT_PLAIN = NotImplemented


@dataclass(frozen=True)
class Registry:
    kind: str
    base: str | None  # the import path of what a user's class must derive from, if anything
    base_name: str  # and what a message calls that
    extra: tuple[str, ...] = ()  # keys that are for us, unless a user's constructor names them
    supplied: tuple[str, ...] = SUPPLIED  # arguments that come from the data, not from the config

    def __contains__(self, name: object) -> bool:
        return name in catalog.builtins(self.kind)

    def find(self, name: str) -> Any:
        if self.base is None:
            return import_callable(name)
        if is_import_path(name):
            return import_class(name, import_class(self.base), self.base_name)
        entry = self._entry(name)
        return import_class(f"mi_lightning.{catalog.PACKAGES[self.kind]}.{name}.{entry.name}")

    def check_names(self, name: str, arguments: Iterable[str], at: str) -> None:
        """As much as can be said without an import."""
        if not is_import_path(name):
            check_keys(arguments, self._entry(name).arguments, at)

    def check_keys(self, name: str, arguments: Iterable[str], at: str) -> None:
        self.check_names(name, arguments, at)
        parameters, takes_any = _parameters(self.find(name))
        if is_import_path(name) and not takes_any:
            valid = [key for key in parameters if key not in self.supplied]
            check_keys(arguments, [*valid, *self.extra], at, f" for {name}")

    def complete(self, name: str, arguments: Arguments, at: str) -> Arguments:
        """Check the arguments, and add the constructor's defaults that a config file can hold.

        A default that is inherited through `**kwargs` is not added: the subclass may change it.
        """
        self.check_keys(name, arguments, at)
        cls = self.find(name)
        checked = validate(_schema(cls, is_import_path(name), self.supplied), arguments, at)
        values = {key.removeprefix(_FIELD): _plain(value) for key, value in checked}
        if TRANSDUCTIVE in self.extra and getattr(cls, TRANSDUCTIVE, False) is True:
            values.setdefault(TRANSDUCTIVE, True)  # the key is what marks a run
        # A path or an enum stays as it was typed.
        return {k: v for k, v in values.items() if v is not _NOT_PLAIN} | {
            k: v for k, v in arguments.items() if values[k] is _NOT_PLAIN
        }

    def without_inherited_defaults(self, name: str, arguments: Arguments) -> Arguments:
        """Arguments that formats 1 and 2 recorded, less those that the class was never given."""
        if not is_import_path(name):
            return arguments
        cls = self.find(name)
        defaults = {key: _plain(_parameters(cls)[0][key].default) for key in _inherited(cls)}
        return {k: v for k, v in arguments.items() if defaults.get(k, _NOT_PLAIN) != v}

    def names_argument(self, name: str, argument: str) -> bool:
        """Whether the class's constructor has this argument."""
        return argument in _parameters(self.find(name))[0]

    def build(self, name: str, arguments: Arguments, **data: Any) -> Any:
        """`data` describes the signal; the constructor gets the part that it names."""
        cls = self.find(name)
        parameters = _parameters(cls)[0]
        supplied = {key: value for key, value in data.items() if key in parameters}
        if not is_import_path(name):
            return cls(**supplied, **arguments)
        passed = {}
        for key, value in arguments.items():
            if key not in parameters:
                if key not in self.extra:
                    passed[key] = value
            elif _plain(parameters[key].default) != value:
                passed[key] = value
            elif key in _inherited(cls):  # the subclass may have changed this default
                passed[key] = parameters[key].default  # storing has turned its tuples into lists
        try:
            return cls(**supplied, **passed)
        except Exception as error:
            raise UserError(
                f"Cannot build {name}: {type(error).__name__}: {error}. It is given those of "
                f"{listing(data)} that it names, and its other arguments from the config."
            ) from error

    def build_all(self, parts: dict[str, Arguments], **data: Any) -> dict[str, Any]:
        """Ours by their `order`, and then the user's as they are listed."""
        built = {
            key: self.build(*entry_class_and_arguments(key, values), **data)
            for key, values in parts.items()
        }
        return dict(sorted(built.items(), key=lambda item: getattr(type(item[1]), "order", 100)))

    def _entry(self, name: str) -> catalog.Entry:
        entries = catalog.builtins(self.kind)
        if name not in entries:
            raise UserError(f"Unknown {self.kind} '{name}'. {suggestion(name, entries)}")
        return entries[name]


class NetworkRegistry(Registry):
    """The registry of networks, some of which can load pretrained weights."""

    def loads_weights(self, name: str, arguments: Arguments) -> bool:
        """Whether `pretrained` is set, and is meant for the class's `from_pretrained`."""
        return arguments.get(PRETRAINED) is not None and self._can_load_weights(name)

    def _can_load_weights(self, name: str) -> bool:
        """A constructor that names `pretrained` takes it as an ordinary argument."""
        if not is_import_path(name):
            return False
        cls = self.find(name)
        return hasattr(cls, "from_pretrained") and PRETRAINED not in _parameters(cls)[0]

    def check_keys(self, name: str, arguments: Iterable[str], at: str) -> None:
        """As for any class, but one that can load weights also takes the keys for that."""
        ours = (PRETRAINED, LOADED) if self._can_load_weights(name) else ()
        super().check_keys(name, [key for key in arguments if key not in ours], at)

    def complete(self, name: str, arguments: Arguments, at: str) -> Arguments:
        """As for any class, except that a pretrained network gets no defaults.

        The settings that were saved with its weights take their place.
        """
        if PRETRAINED not in arguments or not is_import_path(name):
            return super().complete(name, arguments, at)
        if not self._can_load_weights(name):
            parameters, takes_any = _parameters(self.find(name))
            if PRETRAINED in parameters or takes_any:
                return super().complete(name, arguments, at)
            raise UserError(
                f"{at}.pretrained needs a class with a from_pretrained method, and {name} has "
                "none. To start from one of your own decoders, use pretrain=decoder."
            )
        source = arguments[PRETRAINED]
        others = {key: value for key, value in arguments.items() if key != PRETRAINED}
        if source is None:
            return super().complete(name, others, at)
        self.check_keys(name, others, at)
        if not isinstance(source, str) or not source:
            raise UserError(f"{at}.pretrained must be a folder, or the name of a model on a hub.")
        folder = Path(source).expanduser()
        if folder.is_dir():  # a resumed run may have another working folder
            source = str(folder.absolute())
        return others | {PRETRAINED: source}


NETWORKS = NetworkRegistry(
    "network",
    "torch.nn.Module",
    "torch module class",
    extra=("feature_layer", "chs_info"),
    supplied=(*SUPPLIED, "chs_info"),
)
CLASSICAL = Registry("classical", "mi_lightning.models.classical.method.Method", "classical model")
ESTIMATORS = Registry(
    "estimator",
    None,
    "class or function",
    supplied=("n_chans", "n_times", "n_outputs", "sfreq", "ch_names", "class_names"),
)
OBJECTIVES = Registry(
    "objective", "mi_lightning.Objective", "subclass of mi.Objective", (TRANSDUCTIVE,)
)
AUGMENTATIONS = Registry("augmentation", "torch.nn.Module", "torch module class")
STEPS = Registry("step", "mi_lightning.Step", "subclass of mi.Step", (TRANSDUCTIVE,))


def entry_class_and_arguments(key: str, values: Arguments) -> tuple[str, Arguments]:
    """The class and the arguments of an objective or augmentation, from its place in a config."""
    return str(values.get(TARGET, key)), {k: v for k, v in values.items() if k != TARGET}


def class_and_arguments(values: Arguments) -> tuple[str, Arguments]:
    """Likewise for a model or a step, whose class is its `name`."""
    arguments = {key: value for key, value in values.items() if key not in ("name", KIND)}
    return str(values["name"]), arguments


def is_trusted(name: str, trust_code: bool | str | Iterable[str]) -> bool:
    """`trust_code` allows any class, or those that it names. Ours are always allowed."""
    trusted = [trust_code] if isinstance(trust_code, bool | str) else list(trust_code)
    return not is_import_path(name) or True in trusted or name in trusted


def require_trust(name: str, trust_code: bool | str | Iterable[str], holder: str) -> None:
    if not is_trusted(name, trust_code):
        raise UserError(
            f"{holder} the class '{name}', and loading it would import and run that code. "
            "If you trust it, pass --trust-code (in Python, trust_code=True)."
        )


def split_path(path: str) -> tuple[str, str]:
    """The module of an import path, and the name within that module."""
    home, _, name = path.rpartition(":" if ":" in path else ".")
    return home, name


def import_class(path: str, base: type = object, what: str = "class") -> Any:
    """The subclass of `base` at an import path. A message calls such a class `what`."""
    home, name = split_path(path)
    module = import_home(path)

    def fits(value: object) -> bool:
        return isinstance(value, type) and issubclass(value, base)

    if not fits(found := getattr(module, name, None)):
        others = [key for key, value in vars(module).items() if fits(value) and value is not base]
        raise UserError(f"{home} has no {what} '{name}'. {suggestion(name, others)}")
    return found


def import_callable(path: str) -> Any:
    """The class or function at an import path."""
    home, name = split_path(path)
    module = import_home(path)
    found = getattr(module, name, None)
    if not callable(found):
        others = [key for key, value in vars(module).items() if callable(value)]
        raise UserError(f"{home} has no class or function '{name}'. {suggestion(name, others)}")
    return found


def import_home(path: str) -> ModuleType:
    """Import the module of an import path. It may lie in the working folder."""
    home, name = split_path(path)
    parts = [*home.split("."), name]
    if not all(part.isidentifier() for part in parts) or "py" in parts[1:][-2:]:
        raise UserError(f"'{path}' is not an import path. For class Net in net.py, write net.Net.")
    if home not in sys.modules and not home.startswith("mi_lightning."):
        if (folder := str(Path.cwd())) not in sys.path:
            sys.path.append(folder)  # last, so that a file here cannot replace an installed library
        invalidate_caches()
    try:
        return import_module(home)
    except Exception as error:
        raise UserError(
            f"Cannot import {home} for {path}: {type(error).__name__}: {error}. "
            "It must be installed, or be in the working folder."
        ) from error


def check_keys(given: Iterable[str], valid: list[str], at: str, owner: str = "") -> None:
    for key in given:
        if key not in valid:
            group = catalog.in_group(at)
            others = [name for name, entry in group.items() if key in entry.arguments]
            goes = f"It goes with {at}={listing(others)}. " if others and not owner else ""
            raise UserError(f"Unknown key '{at}.{key}'{owner}. {goes}{suggestion(key, valid)}")


@cache
def _parameters(cls: Any) -> tuple[dict[str, inspect.Parameter], bool]:
    """A constructor's arguments, following `**kwargs` up to its bases, and if it takes any."""
    if not isinstance(cls, type):
        return _signature(cls)
    found: dict[str, inspect.Parameter] = {}
    takes_any = False
    for base in cls.__mro__[:-1]:
        if (init := vars(base).get("__init__")) and base.__module__ != "torch.nn.modules.module":
            parameters, takes_any = _signature(init, is_method=True)
            for name, parameter in parameters.items():
                found.setdefault(name, parameter)
            if not takes_any:
                break
    return found, takes_any


def _signature(
    function: Callable[..., Any], is_method: bool = False
) -> tuple[dict[str, inspect.Parameter], bool]:
    """A function's named arguments with their annotations, and whether it has `**kwargs`."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # a function that is written in C
        return {}, True
    try:
        hints = get_type_hints(function, include_extras=True)
    except Exception:  # names that only a type checker knows
        hints = {}
    found = {
        p.name: p.replace(annotation=hints.get(p.name, Any))
        for p in (parameters[1:] if is_method else parameters)
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    }
    return found, any(p.kind is p.VAR_KEYWORD for p in parameters)


def _inherited(cls: Any) -> set[str]:
    """The arguments that reach a base class only through the constructor's `**kwargs`."""
    if not isinstance(cls, type):
        return set()
    return _parameters(cls)[0].keys() - inspect.signature(cls.__init__).parameters.keys()  # type: ignore[misc]


@cache
def _schema(cls: Any, own: bool, supplied: tuple[str, ...]) -> type[BaseModel]:
    fields: dict[str, Any] = {}
    for key, parameter in _parameters(cls)[0].items():
        if key not in supplied:
            default = ... if parameter.default is parameter.empty else _plain(parameter.default)
            hint = _loosely(parameter.annotation, default) if own else parameter.annotation
            if own and key in _inherited(cls):
                default = _NOT_PLAIN
            # An argument may have any name, even one that pydantic keeps for itself.
            fields[_FIELD + key] = Annotated[hint, Field(alias=key)], default
    config = ConfigDict(extra="allow", allow_inf_nan=False, arbitrary_types_allowed=True)
    # Our default of 8 for a float becomes 8.0 at once, as it does when a stored config is read.
    config["validate_default"] = not own
    return create_model(getattr(cls, "__name__", "Arguments"), __config__=config, **fields)


def _loosely(hint: Any, default: Any) -> Any:
    """Python does not enforce hints, so a user's may be wrong about a value that works."""
    try:
        adapter = TypeAdapter(hint)
        if default is not ...:
            adapter.validate_python(default)
    except Exception:  # no schema for it, or its own default does not fit
        return Any
    if hint in (int, float):
        return Annotated[
            hint, WrapValidator(lambda v, check: check(v) if isinstance(v, str) else v)
        ]
    return Any if hint is str else hint


def _plain(value: Any) -> Any:
    """As YAML would hold it."""
    if isinstance(value, list | tuple):
        items = [_plain(item) for item in value]
        return _NOT_PLAIN if any(item is _NOT_PLAIN for item in items) else items
    if isinstance(value, dict):
        pairs = _plain(list(value.items()))
        return pairs if pairs is _NOT_PLAIN else dict(pairs)
    is_number = type(value) in (bool, int, float) and isfinite(value)
    return value if is_number or value is None or type(value) is str else _NOT_PLAIN
