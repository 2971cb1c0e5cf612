"""Write the reference of all config keys as Markdown, from the code.

A key's type comes from its annotation, and its description from a docstring. Its default comes from
the choice's file in conf/, or else from the code. `make docs` adds the result to docs/config.md.
"""

import inspect
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import griffe
import yaml

from mi_lightning.config import (
    adapt,
    catalog,
    data,
    execution,
    model,
    preprocess,
    presets,
    protocols,
    registry,
    schema,
    training,
)
from mi_lightning.config.section import Section
from mi_lightning.config.yaml_file import read_yaml

# The groups in the page's order. Each lists the choices that have a section of keys of their own.
GROUPS: dict[str, dict[str, type[Section]]] = {
    "data": {
        "files": data.Files,
        "simulated": data.Simulated,
        "moabb": data.Moabb,
        "bci2a_mat": data.CompetitionMat,
    },
    "preprocess": {"standard": preprocess.Preprocess},
    "protocol": {
        "cross_session": protocols.CrossSession,
        "within_session": protocols.WithinSession,
        "loso": protocols.Loso,
        "l2so": protocols.L2so,
        "subject_kfold": protocols.SubjectKFold,
        "subject_split": protocols.SubjectSplit,
        "final": protocols.Final,
    },
    "model": {"ensemble": model.EnsembleConfig},
    "objective": {},
    "augment": {},
    "optim": {"adam": training.Optim},
    "pretrain": {
        "others": training.FromSubjects,
        "datasets": training.FromDatasets,
        "decoder": training.FromDecoder,
        "starter": training.FromStarter,
    },
    "adapt": {"causal": adapt.Adapt},
    "trainer": {"default": training.Trainer},
    "launcher": {"local": execution.Local, "slurm": execution.Slurm},
}
# The sections that no choice selects, by their dotted keys.
OTHER_SECTIONS: dict[str, type[Section]] = {
    "data.variables": data.Variables,
    "tracking": execution.Tracking,
    "sweep": execution.Sweep,
    "sweep.space.KEY": execution.Range,
    "paper": schema.Paper,
    "chosen_by": schema.ChosenBy,
}
REGISTRIES = {
    each.kind: each
    for each in (
        registry.NETWORKS,
        registry.CLASSICAL,
        registry.OBJECTIVES,
        registry.AUGMENTATIONS,
        registry.STEPS,
    )
}
TYPE_WORDS = {int: "integer", float: "number", str: "text", bool: "true or false", NoneType: "null"}
BOUND_SIGNS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
REQUIRED = inspect.Parameter.empty


@dataclass(frozen=True)
class Key:
    """One config key. Its `default` is `REQUIRED` if the user must set it."""

    name: str
    annotation: Any
    default: Any
    description: str


def reference_markdown() -> str:
    """Return the whole reference: the top-level keys, each group, and the other sections."""
    top_values = read_yaml(presets.CONF / "config.yaml")
    default_choices = {
        group: name for pair in top_values["defaults"] for group, name in pair.items()
    }
    top_values |= default_choices | {"defaults": default_choices}
    top_keys = section_keys(schema.Config, "", top_values)
    parts = ["## Top level", key_table(top_keys)]
    for group in GROUPS:
        parts += group_parts(group)
    parts.append("## Other sections")
    for name, section in OTHER_SECTIONS.items():
        parts += [f"### `{name}`", summary(section), key_table(section_keys(section, f"{name}."))]
    return "\n\n".join(parts) + "\n"


def group_parts(group: str) -> list[str]:
    """Return the headings, paragraphs and tables for all the built-in choices of a group."""
    tables = {}
    for kind in catalog.KINDS_BY_GROUP.get(group, ()):
        for name, source in catalog.builtin_classes(kind).items():
            cls = REGISTRIES[kind].find(name)
            prefix = "model." if group == "model" else f"{group}.{name}."
            tables[name] = cls, constructor_keys(cls, prefix, source.arguments)
    for name, section in GROUPS[group].items():
        tables[name] = section, section_keys(section, f"{group}.", presets.preset(group, name))

    parts = [f"## `{group}`"]
    for name, (cls, keys) in tables.items():
        parts += [f"### `{group}={name}`", summary(cls), key_table(keys)]
    variants = [
        [f"`{group}={name}`", presets.description(file), as_code(read_yaml(file))]
        for name, file in sorted(presets.builtin_choices(group).items())
        if name not in tables and isinstance(file, Path)
    ]
    if variants:
        parts += [f"### Other choices of `{group}`", table(["Choice", "Purpose", "Sets"], variants)]
    return parts


def section_keys(
    section: type[Section], prefix: str, values: dict[str, Any] | None = None
) -> list[Key]:
    """Return the keys of a pydantic section. `values` from conf/ replace the code's defaults."""
    hints = get_type_hints(section, include_extras=True)
    members = parsed_class(section).all_members
    keys = []
    for name, field in section.model_fields.items():
        default = REQUIRED if field.is_required() else field.get_default(call_default_factory=True)
        docstring = members[name].docstring
        description = docstring.value if docstring else ""
        keys.append(Key(prefix + name, hints[name], (values or {}).get(name, default), description))
    return keys


def constructor_keys(cls: Any, prefix: str, names: list[str]) -> list[Key]:
    """Return the keys `names` of a built-in class, which describes them under `Args:`."""
    hints = get_type_hints(cls.__init__, include_extras=True)
    parameters = inspect.signature(cls.__init__).parameters
    descriptions = {
        argument.name: argument.description
        for part in parsed_class(cls).docstring.parse("google", warnings=False)
        if part.kind is griffe.DocstringSectionKind.parameters
        for argument in part.value
    }
    return [
        Key(prefix + name, hints[name], parameters[name].default, descriptions.get(name, ""))
        for name in names
    ]


@cache
def parsed_package() -> Any:
    """Read the package's source, because Python does not keep the docstrings of attributes."""
    return griffe.load("mi_lightning", search_paths=[presets.CONF.parent])


def parsed_class(cls: type) -> Any:
    """Return a class of the package as griffe has read it from the source."""
    return parsed_package()[f"{cls.__module__.removeprefix('mi_lightning.')}.{cls.__name__}"]


def summary(cls: type) -> str:
    """Return the text of a class's docstring, up to its first section such as `Args:`."""
    return parsed_class(cls).docstring.parse("google", warnings=False)[0].value


def describe_type(annotation: Any) -> str:
    """Put a type annotation into words, such as "integer ≥ 1, or null"."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        # A pydantic `Field` holds its constraints in `metadata`. A later bound replaces an earlier.
        limits = [limit for extra in arguments[1:] for limit in getattr(extra, "metadata", [])]
        bounds = {
            sign: getattr(limit, name)
            for limit in limits
            for name, sign in BOUND_SIGNS.items()
            if hasattr(limit, name)
        }
        text = " and ".join(f"{sign}\N{NO-BREAK SPACE}{bound}" for sign, bound in bounds.items())
        return f"{describe_type(arguments[0])} {text}".strip()
    if origin in (Union, UnionType):
        return ", or ".join(dict.fromkeys(map(describe_type, arguments)))
    if origin is Literal:
        return ", ".join(f"`{value}`" for value in arguments)
    if origin in (list, tuple):
        return "list" if arguments[0] is Any else f"list (each: {describe_type(arguments[0])})"
    if origin is dict or issubclass(annotation, Section):
        return "mapping"
    return TYPE_WORDS[annotation]


def as_code(value: Any) -> str:
    """Return a value as one line of YAML, marked as code."""
    plain = value.model_dump() if isinstance(value, Section) else value
    text = yaml.safe_dump([plain], default_flow_style=True, sort_keys=False, width=float("inf"))
    return f"`{text.strip()[1:-1]}`"  # The list keeps PyYAML from adding an end-of-document mark.


def key_table(keys: list[Key]) -> str:
    """Return a table of keys, or a sentence if there are none."""
    if not keys:
        return "It has no keys."
    rows = []
    for key in keys:
        default = "required" if key.default is REQUIRED else as_code(key.default)
        rows.append([f"`{key.name}`", describe_type(key.annotation), default, key.description])
    return table(["Key", "Type", "Default", "Description"], rows)


def table(header: list[str], rows: list[list[str]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cells).replace("\n", " ") + " |" for cells in lines)
