"""The base of every part of the schema, and validation with messages that a person can act on."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from mi_lightning.errors import UserError, suggestion


def _as_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _distinct(values: Any) -> Any:
    for index, value in enumerate(values):
        if value in values[:index]:
            raise ValueError(f"{value} is listed twice")
    return values


Item = TypeVar("Item")
Count = Annotated[int, Field(ge=1)]
Whole = Annotated[int, Field(ge=0)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Positive = Annotated[float, Field(gt=0)]
Weight = Annotated[float, Field(ge=0)]
Rate = Annotated[float, Field(ge=0, lt=1)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Name = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
# One or more different items; a lone item needs no brackets.
Some = Annotated[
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
            owner, field = inner[0], inner[0].model_fields.get(part)
            inner = list(_sections(field.annotation)) if field else []
    key, value, context = ".".join(path), problem["input"], problem.get("ctx", {})
    match problem["type"]:
        case "extra_forbidden":
            return f"Unknown key '{key}'. {suggestion(path[-1], owner.model_fields)}"
        case "missing":
            return f"{key} is needed: set {key}=..."
        case "literal_error" | "union_tag_invalid":
            given = context.get("tag", value)
            choices = context.get("expected_tags") or context["expected"].replace(" or ", ", ")
            names = [choice.strip("'") for choice in choices.split(", ")]
            return f"{key} cannot be '{given}'. {suggestion(given, names)}"
        case "value_error":
            return f"{key}: {context['error']}" if key else str(context["error"])
    bounds = " and ".join(dict.fromkeys(_bounds(field))) if field else ""
    allowed = f"must be {bounds}" if bounds and "than" in problem["type"] else problem["msg"]
    return f"{key}={str(value)[:80]}: {allowed[0].lower()}{allowed[1:]}."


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
