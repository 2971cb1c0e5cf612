"""This module holds the base class and the value types of the config's sections.

It also validates a section, and turns pydantic's errors into messages that a user can act on.
"""

import re
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from mi_lightning.config.catalog import builtin_classes_in_group
from mi_lightning.config.presets import choices, groups, preset
from mi_lightning.errors import UserError, format_list, suggestion

_MAX_ERRORS_SHOWN = 5
_MAX_KEYS_SUGGESTED = 3
_MAX_VALUE_CHARACTERS = 80
# In the location of an error, pydantic names the branch of a union, such as `int` or `list[str]`.
_TYPE_NAME = re.compile(r"^(int|float|str)$|^constrained-|\[")
_BOUND_WORDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


def _number_as_text(value: Any) -> Any:
    """Turn a number into text, so that a name such as subject 1 needs no quotes."""
    return str(value) if type(value) in (int, float) else value


def _as_list(value: Any) -> Any:
    """Put a single value into a list, and leave a list or a tuple as it is."""
    return value if isinstance(value, list | tuple) else [value]


def _refuse_duplicates(values: Any) -> Any:
    """Return `values` unchanged, or raise a ValueError if one of them is listed twice."""
    seen = set()
    for value in values:
        hashable = repr(value) if isinstance(value, list | tuple | dict) else value
        if hashable in seen:
            raise ValueError(f"{value} is listed twice. List it only once.")
        seen.add(hashable)
    return values


Item = TypeVar("Item")
Count = Annotated[int, Field(ge=1)]
NonNegativeInt = Annotated[int, Field(ge=0)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Positive = Annotated[float, Field(gt=0)]
Weight = Annotated[float, Field(ge=0)]
# These three lie between 0 and 1. A Rate may be 0, a Share may be 1, and a Fraction is neither.
Rate = Annotated[float, Field(ge=0, lt=1)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Share = Annotated[float, Field(gt=0, le=1)]
Name = Annotated[str, BeforeValidator(_number_as_text), Field(min_length=1)]
# A list of one or more different items. A single item needs no brackets.
DistinctList = Annotated[
    list[Item], Field(min_length=1), BeforeValidator(_refuse_duplicates), BeforeValidator(_as_list)
]


class Section(BaseModel):
    """The base of every part of the config. It is immutable, and refuses unknown keys and NaN."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


SectionT = TypeVar("SectionT", bound=BaseModel)


def validate(section: type[SectionT], values: Any, key_prefix: str = "") -> SectionT:
    """Check `values`, and return them as an instance of `section`.

    Args:
        section: The pydantic model to check against.
        values: Its values, as nested plain values.
        key_prefix: The section's config key, such as "model". It is empty for the whole config.

    Raises:
        UserError: With a line for each of the first few mistakes.
    """
    try:
        return section.model_validate(values)
    except ValidationError as error:
        lines = dict.fromkeys(
            _describe_error(section, details, key_prefix) for details in error.errors()
        )
        raise UserError("\n".join(list(lines)[:_MAX_ERRORS_SHOWN])) from None


class _ErrorLocation(NamedTuple):
    """The position of a validation error in the config.

    Attributes:
        path: The parts of the dotted key, as a user would type it.
        section: The innermost section on that path.
        field: The key's field in that section, or None if it has no such field.
    """

    path: list[str]
    section: type[BaseModel]
    field: FieldInfo | None


def _locate_error(root: type[BaseModel], details: ErrorDetails, key_prefix: str) -> _ErrorLocation:
    """Return the config key, as a user would type it, at which a pydantic error occurred.

    If a key allows several types, pydantic adds the type that it tried to the error's location.
    For example, `data` has one pydantic class for each source of data. An error in `data.path` of
    the class for "files" is reported at `("data", "files", "path")`. This function drops "files".

    Args:
        root: The pydantic class that was validated.
        details: One of its errors.
        key_prefix: The config key of `root`, such as "model". It is empty for the whole config.
    """
    path = [key_prefix] if key_prefix else []
    section, field = root, None  # the class that holds the last key so far, and that key's field
    possible_classes = [root]  # the pydantic classes that the value at `path` may have
    for part in details["loc"]:
        # Skip a part that is no key, but says which class was tried, as "files" does.
        if len(possible_classes) > 1:
            named_classes = [cls for cls in possible_classes if part in _accepted_names(cls)]
            if named_classes:
                possible_classes = named_classes
                continue
        # Skip a part that says which plain type was tried, such as "int" or "list[str]".
        if not possible_classes and _TYPE_NAME.search(str(part)):
            continue
        # This part is a real key, or an index into a list. For a key, go one level deeper.
        path.append(str(part))
        if possible_classes and isinstance(part, str):
            section = possible_classes[0]
            field = _fields_by_key(section).get(part)
            possible_classes = list(_sections_in(field.annotation)) if field else []
    return _ErrorLocation(path, section, field)


def _describe_error(root: type[BaseModel], details: ErrorDetails, key_prefix: str) -> str:
    """Return a message for the user about one pydantic error.

    `root` is the pydantic class that was validated, and `key_prefix` is its config key, if any.
    """
    location = _locate_error(root, details, key_prefix)
    key, context = ".".join(location.path), details.get("ctx", {})
    setting = f"{key}={str(details['input'])[:_MAX_VALUE_CHARACTERS]}"
    match details["type"]:
        case "extra_forbidden":
            return f"Unknown key '{key}'. {_suggest_key(root, location)}"
        case "dict_type":
            return f"{setting}: write a mapping, as in '{key}={{a:1,b:2}}'."
        case "missing":
            return f"{key} is needed: set {key}=..."
        case "union_tag_not_found":  # The key that selects the class, such as `name`, is missing.
            return (
                f"Your file in conf/{key}/ must say which built-in {key} settings it changes. It "
                "should start with 'extends: CHOICE', where CHOICE is one of the names that "
                f"`mi-lightning list {key}` shows."
            )
        case "literal_error" | "union_tag_invalid":  # The value is not one of the allowed words.
            given = context.get("tag", details["input"])
            expected = context.get("expected_tags") or context["expected"].replace(" or ", ", ")
            names = [choice.strip("'") for choice in expected.split(", ")]
            return f"{key} cannot be '{given}'. {suggestion(given, names)}"
        case "value_error":
            return f"{key}: {context['error']}" if key else str(context["error"])
    # Pydantic names only the bound that was broken, but a user needs to know both.
    is_out_of_bounds = details["type"].startswith(("greater_than", "less_than"))
    distinct_bounds = list(dict.fromkeys(_describe_bounds(location.field)))
    if is_out_of_bounds and distinct_bounds:
        return f"{setting}: must be {' and '.join(distinct_bounds)}."
    reason = details["msg"]
    return f"{setting}: {reason[0].lower()}{reason[1:]}."


def _suggest_key(root: type[BaseModel], location: _ErrorLocation) -> str:
    """Return advice for an unknown key. There are three cases.

    - The user left out the start of the key, as in `lr` for `optim.lr`.
    - The key belongs to an option that was not chosen, as `data.pattern` belongs to `data=files`.
    - The key is misspelt.
    """
    *parents, key = location.path
    spelling_hint = suggestion(key, location.section.model_fields)
    if not parents:
        # For example, `epochs` may stand for `trainer.max_epochs`.
        full_keys = [
            f"{group}.{name}"
            for group in root.model_fields
            for name in _choices_by_key(root, group)  # every key under `group`
            if name in (key, f"{key}s") or name.endswith(f"_{key}")
        ]
        if full_keys:
            shortest = sorted(full_keys, key=len)[:_MAX_KEYS_SUGGESTED]
            return f"Did you mean {' or '.join(shortest)}?"
    elif len(parents) == 1:
        choices_with_key = _choices_by_key(root, parents[0]).get(key)
        if choices_with_key:
            return (
                f"This key exists only for {parents[0]}={format_list(choices_with_key)}. "
                f"{spelling_hint}"
            )
    return spelling_hint


def _choices_by_key(root: type[BaseModel], group: str) -> dict[str, list[str]]:
    """Return every key under the top-level key `group`, with the choices that accept it.

    For example, with `group="launcher"`, the key "partition" maps to `["slurm"]`, because only
    `launcher=slurm` accepts `launcher.partition`. `root` is the pydantic class of the config.
    """
    field = root.model_fields.get(group)
    if field is None or group == "paper":  # `paper` holds published results, and no settings.
        pydantic_classes = []
    else:
        pydantic_classes = list(_sections_in(field.annotation))  # such as [Local, Slurm]
    choices_by_key: dict[str, list[str]] = {
        key: [] for cls in pydantic_classes for key in cls.model_fields
    }
    if group == "model":  # A model's keys are the arguments of its constructor.
        for model_name, model_class in builtin_classes_in_group(group).items():
            for key in model_class.arguments:
                choices_by_key.setdefault(key, []).append(model_name)
    # Some top-level keys, such as `tracking`, have no choices like `launcher=slurm`.
    if pydantic_classes and group in groups():
        for choice in choices(group):
            for cls in _classes_for_choice(group, choice, pydantic_classes):
                for key in cls.model_fields:
                    choices_by_key[key].append(choice)
    return choices_by_key


def _classes_for_choice(
    group: str, choice: str, candidates: list[type[BaseModel]]
) -> list[type[BaseModel]]:
    """Return the pydantic classes that validate the settings of an option such as `launcher=slurm`.

    In that example, `group` is "launcher", `choice` is "slurm" and `candidates` is `[Local,
    Slurm]`. The result is `[Slurm]`.
    """
    default_values = preset(group, choice)  # from a file such as conf/launcher/slurm.yaml
    # The file's `name` value selects the class, and may differ from the file's own name `choice`.
    # The files for `data=...` call this value `source`.
    name = default_values.get("source", default_values.get("name"))
    return [cls for cls in candidates if name in _accepted_names(cls)]


def _fields_by_key(section: type[BaseModel]) -> dict[str, FieldInfo]:
    """Return a pydantic model's fields by the key that users type: the alias, or else the name."""
    return {field.alias or name: field for name, field in section.model_fields.items()}


def _sections_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """Yield the config sections (pydantic models) in a type annotation, such as a union."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections_in(argument)


def _accepted_names(section: type[BaseModel]) -> list[Any]:
    """Return the values that the pydantic class `section` allows for its key `source` or `name`.

    Pydantic selects the class by that value. For example, `launcher.name=slurm` selects the class
    `Slurm`, so the result for that class is `["slurm"]`.
    """
    fields = [section.model_fields.get(key) for key in ("source", "name")]
    return [name for field in fields if field for name in get_args(field.annotation)]


def _describe_bounds(field_or_part: Any) -> Iterator[str]:
    """Yield a phrase such as "at least 1" for each numeric limit of a pydantic field.

    A limit is an object with an attribute such as `ge=1`. It may be nested in the field's type,
    as in `Annotated[int, Field(ge=1)] | None`. So this function calls itself on each part.
    """
    for attribute, word in _BOUND_WORDS.items():
        if hasattr(field_or_part, attribute):
            yield f"{word} {getattr(field_or_part, attribute)}"
    limits = getattr(field_or_part, "metadata", [])  # Only a field has these two attributes.
    type_hint = getattr(field_or_part, "annotation", field_or_part)
    for part in [*limits, *get_args(type_hint)]:
        yield from _describe_bounds(part)
