"""The base of every part of the schema, and validation with messages that a person can act on."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from mi_lightning.config.catalog import in_group
from mi_lightning.config.presets import choices, groups, preset
from mi_lightning.errors import UserError, listing, suggestion


def _as_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _distinct(values: Any) -> Any:
    seen = set()
    for value in values:
        if (key := repr(value) if isinstance(value, list | tuple | dict) else value) in seen:
            raise ValueError(f"{value} is listed twice")
        seen.add(key)
    return values


Item = TypeVar("Item")
Count = Annotated[int, Field(ge=1)]
NonNegativeInt = Annotated[int, Field(ge=0)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Positive = Annotated[float, Field(gt=0)]
Weight = Annotated[float, Field(ge=0)]
Rate = Annotated[float, Field(ge=0, lt=1)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Share = Annotated[float, Field(gt=0, le=1)]
Name = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
# One or more different items; a lone item needs no brackets.
DistinctList = Annotated[
    list[Item], Field(min_length=1), BeforeValidator(_distinct), BeforeValidator(_as_list)
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


S = TypeVar("S", bound=BaseModel)


def validate(section: type[S], values: Any, at: str = "") -> S:
    """Check `values`, which users know by the key `at`."""
    try:
        return section.model_validate(values)
    except ValidationError as error:
        lines = dict.fromkeys(_explain(section, problem, at) for problem in error.errors())
        raise UserError("\n".join(list(lines)[:5])) from None


def _explain(section: type[BaseModel], problem: ErrorDetails, at: str) -> str:
    path, owner, field = [at] if at else [], section, None
    inner: list[type[BaseModel]] = [section]
    for part in problem["loc"]:
        tagged = [s for s in inner if len(inner) > 1 and part in _tags(s)]
        if tagged:  # pydantic names the branch of a union; users do not
            inner = tagged
            continue
        if not inner and re.search(r"^(int|float|str)$|^constrained-|\[", str(part)):
            continue
        path.append(str(part))
        if inner and isinstance(part, str):
            owner, field = inner[0], _fields(inner[0]).get(part)
            inner = list(_sections(field.annotation)) if field else []
    key, value, context = ".".join(path), problem["input"], problem.get("ctx", {})
    match problem["type"]:
        case "extra_forbidden":
            return f"Unknown key '{key}'. {_cure(section, path, owner)}"
        case "dict_type":
            return f"{key}={str(value)[:80]}: write a mapping, as in '{key}={{a:1,b:2}}'."
        case "missing":
            return f"{key} is needed: set {key}=..."
        case "union_tag_not_found":
            return f"{key} is incomplete. In a file of conf/{key}/, start with 'extends: CHOICE'."
        case "literal_error" | "union_tag_invalid":
            given = context.get("tag", value)
            expected = context.get("expected_tags") or context["expected"].replace(" or ", ", ")
            names = [choice.strip("'") for choice in expected.split(", ")]
            return f"{key} cannot be '{given}'. {suggestion(given, names)}"
        case "value_error":
            return f"{key}: {context['error']}" if key else str(context["error"])
    bounds = " and ".join(dict.fromkeys(_bounds(field))) if field else ""
    allowed = f"must be {bounds}" if bounds and "than" in problem["type"] else problem["msg"]
    return f"{key}={str(value)[:80]}: {allowed[0].lower()}{allowed[1:]}."


def _cure(section: type[BaseModel], path: list[str], owner: type[BaseModel]) -> str:
    """For an unknown key. It may be misspelt, lack its group, or belong to another choice."""
    *parents, key = path
    near = suggestion(key, owner.model_fields)
    if not parents:
        homes = [
            f"{group}.{name}"
            for group in section.model_fields
            for name in _keys_by_choice(section, group)
            if name in (key, f"{key}s") or name.endswith(f"_{key}")
        ]
        if homes:
            return f"Did you mean {' or '.join(sorted(homes, key=len)[:3])}?"
    elif len(parents) == 1 and (others := _keys_by_choice(section, parents[0]).get(key)):
        return f"It goes with {parents[0]}={listing(others)}. {near}"
    return near


def _keys_by_choice(section: type[BaseModel], group: str) -> dict[str, list[str]]:
    """Each key of a group, and the choices that have it."""
    field = section.model_fields.get(group)
    kinds = list(_sections(field.annotation)) if field and group != "paper" else []
    keys: dict[str, list[str]] = {key: [] for kind in kinds for key in kind.model_fields}
    if group == "model":
        for name, entry in in_group(group).items():
            for key in entry.arguments:
                keys.setdefault(key, []).append(name)
    for choice in choices(group) if kinds and group in groups() else ():
        values = preset(group, choice)
        tag = values.get("source", values.get("name"))
        for key in (key for kind in kinds if tag in _tags(kind) for key in kind.model_fields):
            keys[key].append(choice)
    return keys


def _fields(section: type[BaseModel]) -> dict[str, Any]:
    return {field.alias or name: field for name, field in section.model_fields.items()}


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


def _tags(section: type[BaseModel]) -> list[Any]:
    tags = [section.model_fields.get(key) for key in ("source", "name")]
    return [tag for field in tags if field for tag in get_args(field.annotation)]


def _bounds(spec: Any) -> Iterator[str]:
    words = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
    yield from (f"{word} {getattr(spec, op)}" for op, word in words.items() if hasattr(spec, op))
    nested = [*getattr(spec, "metadata", []), *get_args(getattr(spec, "annotation", spec))]
    for part in nested:
        yield from _bounds(part)
