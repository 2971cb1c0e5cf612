"""This module finds, checks and builds the models and other Python classes that a config names.

The others are objectives (extra losses), augmentations and preprocessing steps. Built-in classes
and a user's own are treated alike: the annotations and defaults of a class's constructor are the
schema of its config keys. A user's estimator may also come from a function, whose arguments are
read in the same way.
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
from typing import Annotated, Any, NamedTuple, get_type_hints

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, WrapValidator, create_model

from mi_lightning.config import catalog
from mi_lightning.config.catalog import ARGUMENTS_FROM_DATA, is_import_path
from mi_lightning.config.section import validate
from mi_lightning.errors import UserError, format_list, suggestion

# A constructor's arguments by name.
Arguments = dict[str, Any]

# The key that holds a class's import path, as in Hydra.
IMPORT_PATH_KEY = "_target_"
# The key that marks a user's model as an estimator. No argument is likely to have this name.
KIND_KEY = "_kind_"
# The key that marks a step or objective which reads the test trials' unlabelled signal.
TRANSDUCTIVE = "transductive"
# The key that says where a network's `from_pretrained` finds its weights.
PRETRAINED = "pretrained"
# The key for what `from_pretrained` has read apart from the weights. Decoders store it.
LOADED_KEY = "_loaded_"

# An argument may have any name, even one that pydantic reserves, so its field gets this prefix.
_FIELD_PREFIX = "field: "
# This stands for a value that a YAML file cannot hold.
_NOT_STORABLE = NotImplemented
# The sorting position of a class that has no `order`, which is after all built-in classes.
_DEFAULT_ORDER = 100


@dataclass(frozen=True)
class Registry:
    """The Python classes of one kind, such as networks, that a config can choose by name.

    In all methods, `name` is a built-in choice such as `eegnet`, or an import path such as
    `my.Net`. `key_prefix` starts the config keys of the class's arguments, as "model" does in
    `model.depth`. It is used in error messages.

    Attributes:
        kind: The kind of class, such as "network".
        base: The import path of the class that a user's Python class must derive from. None allows
            any class or function.
        base_description: What error messages call such a class.
        reserved_keys: Keys that mi-lightning reads itself. A user's constructor gets one only if
            it has an argument of that name.
        arguments_from_data: The arguments that come from the data, and not from the config.
    """

    kind: str
    base: str | None
    base_description: str
    reserved_keys: tuple[str, ...] = ()
    arguments_from_data: tuple[str, ...] = ARGUMENTS_FROM_DATA

    def __contains__(self, name: object) -> bool:
        """Return whether `name` is a built-in choice in this registry, such as `eegnet`."""
        return name in catalog.builtin_classes(self.kind)

    def find(self, name: str) -> Any:
        """Import and return the class or function that `name` stands for.

        Raises:
            UserError: If it does not exist, cannot be imported or does not derive from the required
                base class.
        """
        if self.base is None:  # This is the registry of users' estimators, which has no built-ins.
            return import_callable(name)
        if is_import_path(name):
            required_base = import_class(self.base)
            return import_class(name, required_base, self.base_description)
        class_name = self._describe_builtin_class(name).name
        return import_class(f"mi_lightning.{catalog.PACKAGES[self.kind]}.{name}.{class_name}")

    def check_builtin_keys(self, name: str, arguments: Iterable[str], key_prefix: str) -> None:
        """Refuse an unknown built-in class or an unknown argument, without importing the class.

        A user's Python class is not checked here, because it would have to be imported.
        `key_prefix` is where the arguments are in the config, such as "model", for error messages.
        """
        if not is_import_path(name):
            refuse_unknown_keys(arguments, self._describe_builtin_class(name).arguments, key_prefix)

    def check_keys(self, name: str, arguments: Iterable[str], key_prefix: str) -> None:
        """Import the class `name`, and refuse any of `arguments` that it does not take.

        `key_prefix` is where the arguments are in the config, such as "model", for error messages.
        """
        self.check_builtin_keys(name, arguments, key_prefix)  # This skips a user's class.
        signature = _constructor_signature(self.find(name))
        is_user_class = is_import_path(name)
        if is_user_class and not signature.has_kwargs:
            # Arguments such as `n_chans` come from the data, so the config must not set them.
            valid_keys = [
                key for key in signature.parameters if key not in self.arguments_from_data
            ]
            valid_keys += self.reserved_keys  # mi-lightning reads these keys itself.
            refuse_unknown_keys(arguments, valid_keys, key_prefix, user_class=name)

    def complete(self, name: str, arguments: Arguments, key_prefix: str) -> Arguments:
        """Check the arguments of the class `name`, and return them with its defaults added.

        Two kinds of defaults are not added: those that cannot be written in YAML, and those of a
        base class to which a user's class passes its `**kwargs`. The result may also get the key
        `transductive`, which the class itself declares.

        `key_prefix` is where the arguments are in the config, such as "model", for error messages.

        Raises:
            UserError: If an argument is unknown, missing or invalid.
        """
        self.check_keys(name, arguments, key_prefix)
        cls = self.find(name)
        schema = _argument_schema(cls, is_import_path(name), self.arguments_from_data)
        # The schema's fields have a prefix, so that they cannot clash with pydantic's own names.
        values = {
            field.removeprefix(_FIELD_PREFIX): _as_storable(value)
            for field, value in validate(schema, arguments, key_prefix)
        }
        # A class can declare `transductive = True` if it learns from unlabelled test trials. That
        # is copied into the config, so that reports can mark the score without importing the class.
        if TRANSDUCTIVE in self.reserved_keys and getattr(cls, TRANSDUCTIVE, False) is True:
            values.setdefault(TRANSDUCTIVE, True)
        completed = {key: value for key, value in values.items() if value is not _NOT_STORABLE}
        # Validation may turn text into a Path or an enum, which YAML cannot store. Keep the text.
        for key, value in arguments.items():
            if values[key] is _NOT_STORABLE:
                completed[key] = value
        return completed

    def without_inherited_defaults(self, name: str, arguments: Arguments) -> Arguments:
        """Return the arguments from an old saved config, without a base class's default values.

        Suppose that a user's class calls `kwargs.setdefault("depth", 4)`, and passes `**kwargs` to
        a base class whose default is `depth=2`. Earlier releases saved `depth: 2` in the config,
        but did not pass it, so the run used 4. Passing the saved 2 now would change the result.
        """
        if not is_import_path(name):
            return arguments
        cls = self.find(name)
        parameters = _constructor_signature(cls).parameters
        inherited_keys = _inherited_arguments(cls)
        kept = {}
        for key, value in arguments.items():
            is_inherited_default = (
                key in inherited_keys and _as_storable(parameters[key].default) == value
            )
            if not is_inherited_default:
                kept[key] = value
        return kept

    def has_argument(self, name: str, argument: str) -> bool:
        """Return whether the constructor of the class `name` has an argument called `argument`."""
        return argument in _constructor_signature(self.find(name)).parameters

    def build(self, name: str, arguments: Arguments, **data: Any) -> Any:
        """Return a new instance of the class `name`.

        Args:
            name: A built-in choice or an import path.
            arguments: The class's arguments from the config.
            **data: Facts about the data, such as `n_chans` and `sfreq`. A fact is passed only if
                the constructor has an argument of that name.

        Raises:
            UserError: If the constructor of a user's Python class fails.
        """
        cls = self.find(name)
        parameters = _constructor_signature(cls).parameters
        from_data = {key: value for key, value in data.items() if key in parameters}
        if not is_import_path(name):
            return cls(**from_data, **arguments)
        from_config = self._arguments_to_pass(cls, arguments)
        try:
            return cls(**from_data, **from_config)
        except Exception as error:
            raise UserError(
                f"Cannot build {name}: {type(error).__name__}: {error}. Check the arguments of "
                "its constructor. mi-lightning itself passes the values of these arguments, if "
                f"the constructor has them: {format_list(data)}. "
                "Set all other arguments in the config."
            ) from error

    def _arguments_to_pass(self, cls: Any, arguments: Arguments) -> Arguments:
        """Return the keyword arguments with which to call the constructor of a user's class `cls`.

        These are the config's `arguments`, except for two kinds:

        - An argument that equals its default in `cls.__init__` need not be passed. One that equals
          only a base class's default is passed.
        - A key in `reserved_keys` is meant for mi-lightning, unless `cls` has such an argument.
        """
        parameters = _constructor_signature(cls).parameters  # includes the base classes' arguments
        passed = {}
        for key, value in arguments.items():
            if key not in parameters:
                if key not in self.reserved_keys:
                    passed[key] = value  # It goes into `**kwargs`.
                continue
            default = parameters[key].default
            equals_default = _as_storable(default) == value
            if not equals_default:
                passed[key] = value
            elif key in _inherited_arguments(cls):
                # If it were left out, `cls` could set another value with `kwargs.setdefault`.
                passed[key] = default  # Unlike `value`, this has not had tuples turned into lists.
        return passed

    def build_all(self, parts: dict[str, Arguments], **data: Any) -> dict[str, Any]:
        """Build all objectives (changes to the loss) or all augmentations of a config.

        Args:
            parts: `config.objective` or `config.augment`.
            **data: Facts about the data, such as `sfreq`. A constructor gets those that it names.

        Returns:
            The instances by key, in the order in which they apply: the built-in ones by their
            `order` attribute, and then the user's as they are listed.
        """
        built = {
            key: self.build(*entry_class_and_arguments(key, values), **data)
            for key, values in parts.items()
        }
        keys = sorted(built, key=lambda key: getattr(type(built[key]), "order", _DEFAULT_ORDER))
        return {key: built[key] for key in keys}

    def _describe_builtin_class(self, name: str) -> catalog.ClassSource:
        """Return the file, class name and arguments of a built-in class such as `eegnet`.

        The class is not imported. A UserError is raised if no built-in class has this `name`.
        """
        classes = catalog.builtin_classes(self.kind)
        if name not in classes:
            raise UserError(f"Unknown {self.kind} '{name}'. {suggestion(name, classes)}")
        return classes[name]


class NetworkRegistry(Registry):
    """Finds and builds the neural networks that a config can name, including pretrained ones."""

    def loads_weights(self, name: str, arguments: Arguments) -> bool:
        """Return whether the network is to be loaded with its class's `from_pretrained` method.

        That needs a class with such a method, and a value for `pretrained` in `arguments`.
        """
        return arguments.get(PRETRAINED) is not None and self._can_load_weights(name)

    def _can_load_weights(self, name: str) -> bool:
        """Return whether `name` is a user's Python class that can be loaded with `from_pretrained`.

        This is False if the constructor has its own argument `pretrained`. The config key
        `pretrained` is then passed to the constructor like any other argument.
        """
        if not is_import_path(name):
            return False
        has_method = hasattr(self.find(name), "from_pretrained")
        return has_method and not self.has_argument(name, PRETRAINED)

    def check_keys(self, name: str, arguments: Iterable[str], key_prefix: str) -> None:
        """Raise a UserError if the network `name` does not accept one of the `arguments`.

        A Python class with a `from_pretrained` method also accepts `pretrained`, which says where
        its weights are. `key_prefix` is where the arguments are in the config, such as "model".
        """
        # `LOADED_KEY` is not typed by users. It holds what `from_pretrained` read apart from the
        # weights, so that a saved model can be rebuilt.
        loading_keys = (PRETRAINED, LOADED_KEY) if self._can_load_weights(name) else ()
        super().check_keys(name, [key for key in arguments if key not in loading_keys], key_prefix)

    def complete(self, name: str, arguments: Arguments, key_prefix: str) -> Arguments:
        """Check the arguments of the network `name`, and return them for the config.

        An untrained network also gets its constructor's defaults. A network that is loaded with
        `pretrained=LOCATION` does not, because the settings that were saved with its weights take
        their place.

        `key_prefix` is where the arguments are in the config, such as "model", for error messages.
        """
        if not self._is_pretrained_key_for_loading(name, arguments, key_prefix):
            return super().complete(name, arguments, key_prefix)
        weights_location = arguments[PRETRAINED]
        other_arguments = {key: value for key, value in arguments.items() if key != PRETRAINED}
        if weights_location is None:  # `pretrained=null` asks for an untrained network.
            return super().complete(name, other_arguments, key_prefix)
        self.check_keys(name, other_arguments, key_prefix)
        if not isinstance(weights_location, str) or not weights_location:
            raise UserError(
                f"{key_prefix}.pretrained must be a folder, or the name of a model on a hub."
            )
        folder = Path(weights_location).expanduser()
        if folder.is_dir():  # A resumed run may have another working folder.
            weights_location = str(folder.absolute())
        return other_arguments | {PRETRAINED: weights_location}

    def _is_pretrained_key_for_loading(
        self, name: str, arguments: Arguments, key_prefix: str
    ) -> bool:
        """Return whether `arguments` has a key `pretrained` that is meant for `from_pretrained`.

        This is False if the key is an ordinary argument of the network's constructor.

        Raises:
            UserError: If a user's class has no `from_pretrained`, and its constructor does not
                accept `pretrained` either.
        """
        is_builtin = not is_import_path(name)  # A built-in network has no `from_pretrained`.
        if is_builtin or PRETRAINED not in arguments:
            return False
        if self._can_load_weights(name):
            return True
        signature = _constructor_signature(self.find(name))
        if PRETRAINED in signature.parameters or signature.has_kwargs:
            return False
        raise UserError(
            f"{key_prefix}.pretrained needs a class with a from_pretrained method, and {name} "
            "has none. To start from one of your own decoders, use pretrain=decoder."
        )


NETWORKS = NetworkRegistry(
    kind="network",
    base="torch.nn.Module",
    base_description="torch module class",
    reserved_keys=("feature_layer", "chs_info"),
    arguments_from_data=(*ARGUMENTS_FROM_DATA, "chs_info"),
)
CLASSICAL = Registry(
    kind="classical",
    base="mi_lightning.models.classical.method.Method",
    base_description="classical model",
)
ESTIMATORS = Registry(
    kind="estimator",
    base=None,
    base_description="class or function",
    arguments_from_data=("n_chans", "n_times", "n_outputs", "sfreq", "ch_names", "class_names"),
)
OBJECTIVES = Registry(
    kind="objective",
    base="mi_lightning.Objective",
    base_description="subclass of mi.Objective",
    reserved_keys=(TRANSDUCTIVE,),
)
AUGMENTATIONS = Registry(
    kind="augmentation",
    base="torch.nn.Module",
    base_description="torch module class",
)
STEPS = Registry(
    kind="step",
    base="mi_lightning.Step",
    base_description="subclass of mi.Step",
    reserved_keys=(TRANSDUCTIVE,),
)


def entry_class_and_arguments(key: str, values: Arguments) -> tuple[str, Arguments]:
    """Return the Python class name and the arguments of an objective or an augmentation.

    An objective is a change to the loss, such as the centre loss.

    Args:
        key: Its key in `config.objective` or `config.augment`.
        values: Its settings. If they include `_target_` (an import path), that is the class name.
            Otherwise the class name is `key`.
    """
    arguments = {name: value for name, value in values.items() if name != IMPORT_PATH_KEY}
    return str(values.get(IMPORT_PATH_KEY, key)), arguments


def class_and_arguments(values: Arguments) -> tuple[str, Arguments]:
    """Split the settings of a model or a preprocessing step into its `name` and its arguments."""
    arguments = {key: value for key, value in values.items() if key not in ("name", KIND_KEY)}
    return str(values["name"]), arguments


def is_trusted(name: str, trust_code: bool | str | Iterable[str]) -> bool:
    """Return whether the user allows importing a class whose name was read from a stored file.

    Args:
        name: A built-in choice, which is always trusted, or an import path.
        trust_code: True to trust every class, or the import paths that are trusted.
    """
    if not is_import_path(name):
        return True
    trusted = [trust_code] if isinstance(trust_code, bool | str) else list(trust_code)
    return True in trusted or name in trusted


def require_trust(name: str, trust_code: bool | str | Iterable[str], holder: str) -> None:
    """Raise a UserError unless the user allows importing a class that is named in a file.

    Args:
        name: A built-in choice, which is always trusted, or an import path.
        trust_code: True to trust every class, or the import paths that are trusted.
        holder: The start of the message, such as "This checkpoint names".
    """
    if not is_trusted(name, trust_code):
        raise UserError(
            f"{holder} the class '{name}', and loading it would import and run that code. If you "
            "trust the code, add --trust-code (in Python, pass trust_code=True)."
        )


def split_import_path(path: str) -> tuple[str, str]:
    """Split an import path, `my.Net` or `my:Net`, into the module and the name within it."""
    module_name, _, name = path.rpartition(":" if ":" in path else ".")
    return module_name, name


def import_class(path: str, base: type = object, description: str = "class") -> Any:
    """Import and return the class at an import path.

    Args:
        path: An import path such as `my.Net`.
        base: The class that it must derive from.
        description: What the error message calls such a class.

    Raises:
        UserError: If the module cannot be imported, or has no such class.
    """
    module_name, name = split_import_path(path)
    module = import_module_of(path)

    def is_subclass(value: object) -> bool:
        return isinstance(value, type) and issubclass(value, base)

    cls = getattr(module, name, None)
    if not is_subclass(cls):
        candidates = [
            key for key, value in vars(module).items() if is_subclass(value) and value is not base
        ]
        raise UserError(
            f"{module_name} has no {description} '{name}'. {suggestion(name, candidates)}"
        )
    return cls


def import_callable(path: str) -> Any:
    """Import and return the class or function at an import path, or raise a UserError."""
    module_name, name = split_import_path(path)
    module = import_module_of(path)
    target = getattr(module, name, None)
    if not callable(target):
        candidates = [key for key, value in vars(module).items() if callable(value)]
        raise UserError(
            f"{module_name} has no class or function '{name}'. {suggestion(name, candidates)}"
        )
    return target


def import_module_of(path: str) -> ModuleType:
    """Import and return the module of an import path. The working folder is searched too.

    Raises:
        UserError: If `path` is not an import path, or if the import fails.
    """
    module_name, name = split_import_path(path)
    parts = [*module_name.split("."), name]
    parts_after_first = parts[1:]  # A module may itself be called "py".
    has_file_suffix = "py" in parts_after_first[-2:]  # As in `net.py` or `net.py:Net`.
    if has_file_suffix or not all(part.isidentifier() for part in parts):
        raise UserError(f"'{path}' is not an import path. For class Net in net.py, write net.Net.")
    if module_name not in sys.modules and not module_name.startswith("mi_lightning."):
        working_folder = str(Path.cwd())
        if working_folder not in sys.path:
            # It goes last, so that a file in it cannot replace an installed library.
            sys.path.append(working_folder)
        invalidate_caches()
    try:
        return import_module(module_name)
    except Exception as error:
        raise UserError(
            f"Cannot import {module_name} for {path}: {type(error).__name__}: {error}. The module "
            "must be installed or be in the working folder, and must import without errors."
        ) from error


def refuse_unknown_keys(
    keys: Iterable[str], valid_keys: list[str], key_prefix: str, user_class: str | None = None
) -> None:
    """Raise a UserError, with suggestions, for the first of `keys` that is not valid.

    Args:
        keys: The names of the arguments that were given.
        valid_keys: The names that the class accepts.
        key_prefix: The dotted key of the class's settings, such as "model".
        user_class: The import path of the class, if it is a user's own. If this is None, the
            message also lists the built-in classes that accept the unknown key.
    """
    for key in keys:
        if key in valid_keys:
            continue
        hint = suggestion(key, valid_keys)
        if user_class:
            raise UserError(f"Unknown key '{key_prefix}.{key}' for {user_class}. {hint}")
        classes = catalog.builtin_classes_in_group(key_prefix)
        classes_with_key = [name for name, source in classes.items() if key in source.arguments]
        if classes_with_key:
            hint = f"This key exists only for {key_prefix}={format_list(classes_with_key)}. {hint}"
        raise UserError(f"Unknown key '{key_prefix}.{key}'. {hint}")


class _Signature(NamedTuple):
    """The arguments of a constructor or function.

    Attributes:
        parameters: The named arguments, with their annotations and defaults.
        has_kwargs: Whether it takes any further keyword through `**kwargs`.
    """

    parameters: dict[str, inspect.Parameter]
    has_kwargs: bool


@cache
def _constructor_signature(cls: Any) -> _Signature:
    """Return the arguments of a class's constructor, or of a function.

    If a constructor has `**kwargs`, the arguments of its base class's constructor are included.
    """
    if not isinstance(cls, type):
        return _function_signature(cls)
    parameters: dict[str, inspect.Parameter] = {}
    has_kwargs = False
    for base in cls.__mro__[:-1]:
        constructor = vars(base).get("__init__")
        # The constructor of `torch.nn.Module` has `**kwargs`, but refuses every keyword.
        if not constructor or base.__module__ == "torch.nn.modules.module":
            continue
        base_parameters, has_kwargs = _function_signature(constructor, is_method=True)
        for name, parameter in base_parameters.items():
            parameters.setdefault(name, parameter)
        if not has_kwargs:
            break
    return _Signature(parameters, has_kwargs)


def _function_signature(function: Callable[..., Any], is_method: bool = False) -> _Signature:
    """Return the arguments of one function. A method's `self` is left out."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # A function that is written in C may have no signature.
        return _Signature({}, has_kwargs=True)
    try:
        hints = get_type_hints(function, include_extras=True)
    except Exception:  # An annotation may use a name that only a type checker knows.
        hints = {}
    named = {}
    for parameter in parameters[1:] if is_method else parameters:
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            named[parameter.name] = parameter.replace(annotation=hints.get(parameter.name, Any))
    has_kwargs = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    return _Signature(named, has_kwargs)


def _inherited_arguments(cls: Any) -> set[str]:
    """Return the names of a base class's arguments that `cls` accepts only through `**kwargs`."""
    if not isinstance(cls, type):
        return set()
    own_parameters = inspect.signature(cls.__init__).parameters  # type: ignore[misc]
    return _constructor_signature(cls).parameters.keys() - own_parameters.keys()


@cache
def _argument_schema(
    cls: Any, is_user_class: bool, arguments_from_data: tuple[str, ...]
) -> type[BaseModel]:
    """Return a pydantic model that validates the arguments of `cls`.

    Its defaults are later written into the run's config. A default of `_NOT_STORABLE` means "write
    nothing". The `arguments_from_data`, such as `n_chans`, are omitted, because no config sets
    them.
    """
    fields: dict[str, Any] = {}
    for key, parameter in _constructor_signature(cls).parameters.items():
        if key in arguments_from_data:
            continue
        # To pydantic, a default of `...` means that the argument is required.
        default = ... if parameter.default is parameter.empty else _as_storable(parameter.default)
        hint = parameter.annotation
        if is_user_class:
            hint = _lenient_hint(hint, default)
            if key in _inherited_arguments(cls):
                # `cls` hands this argument to its base class through `**kwargs`, and may set it on
                # the way. So the base class's default may not be the value that is used.
                default = _NOT_STORABLE
        # The prefix keeps an argument's name from clashing with pydantic's own names.
        fields[_FIELD_PREFIX + key] = Annotated[hint, Field(alias=key)], default
    config = ConfigDict(extra="allow", allow_inf_nan=False, arbitrary_types_allowed=True)
    # A built-in default such as `low: float = 8` is converted to 8.0. A new config then has the
    # same value as one that was saved and read again.
    config["validate_default"] = not is_user_class
    return create_model(getattr(cls, "__name__", "Arguments"), __config__=config, **fields)


def _lenient_hint(hint: Any, default: Any) -> Any:
    """Return the type against which to check an argument of a user's Python class.

    Python does not enforce annotations, so a user's annotation `hint` may reject a value that
    works. The check is therefore relaxed. For example, `size: int = None` is not checked at all,
    and `size: int` accepts 0.5.
    """
    try:
        adapter = TypeAdapter(hint)
        has_default = default is not ...  # Pydantic marks a required argument with `...`.
        if has_default:
            adapter.validate_python(default)  # This fails for `size: int = None`.
    except Exception:  # Pydantic cannot check this type, or the default itself does not fit it.
        return Any
    if hint in (int, float):  # A string such as "8" is converted, and any other value is accepted.
        return Annotated[hint, WrapValidator(_convert_string_to_number)]
    if hint is str:  # Accept any value, because the command line turns the text `1` into a number.
        return Any
    return hint


def _convert_string_to_number(value: Any, validator: Callable[[Any], Any]) -> Any:
    """Convert text to a number with pydantic's `validator`, and let any other value pass."""
    return validator(value) if isinstance(value, str) else value


def _as_storable(value: Any) -> Any:
    """Return `value` in a form that can be written in YAML, or `_NOT_STORABLE` if there is none.

    For example, a tuple becomes a list, while a function or an infinite number is not storable.
    """
    if isinstance(value, list | tuple):
        items = [_as_storable(item) for item in value]
        return _NOT_STORABLE if any(item is _NOT_STORABLE for item in items) else items
    if isinstance(value, dict):
        pairs = _as_storable(list(value.items()))
        return _NOT_STORABLE if pairs is _NOT_STORABLE else dict(pairs)
    is_number = type(value) in (bool, int, float) and isfinite(value)
    return value if is_number or value is None or type(value) is str else _NOT_STORABLE
