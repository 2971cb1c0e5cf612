"""Reads a YAML file as people save and type it."""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from mi_lightning.config.text_encoding import UNREADABLE, decode_lines
from mi_lightning.errors import UserError

MAX_BYTES = 1_000_000
MAX_NODES = 20_000
MAX_DEPTH = 32


class _Loader(yaml.SafeLoader):
    """YAML 1.2's scalars: `1e-3` is a number, while `010`, `no` and dates stay text."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    n_nodes = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.n_nodes += 1
        if self.n_nodes > MAX_NODES:  # reading on to the end would take many seconds
            raise yaml.MarkedYAMLError(None, None, f"over the limit of {MAX_NODES:,} values")
        return super().compose_node(parent, index)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    None, None, f"'{key.value}' is set twice", key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9]\d{0,30})",
    "float": r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)",
    "merge": "<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^({_pattern})$"), None)


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise UserError(f"{path} is over the {MAX_BYTES:,}-byte limit for a config file.")
    try:
        values = yaml.load(_text(raw, path), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        tabs = " Indent with spaces, not tabs." if "'\\t'" in str(error.problem) else ""
        raise UserError(f"{path}{line}: {error.problem}.{tabs}") from None
    except yaml.YAMLError as error:
        raise UserError(f"{path} is not a YAML text file: {error}") from None
    except RecursionError:
        raise UserError(f"{path} is nested over the limit of {MAX_DEPTH} levels.") from None
    if not isinstance(values, dict | None):
        raise UserError(f"{path} must hold 'key: value' lines at its top level.")
    _check_size(values, path)
    return values or {}


def _text(raw: bytes, path: Path) -> str:
    lines = decode_lines(raw)
    for number, line in enumerate(lines, 1):
        if UNREADABLE in re.split(r"(?:^|\s)#", line)[0]:  # a comment's code page does not matter
            raise UserError(f"{path}, line {number}, is not UTF-8 text. Save the file as UTF-8.")
    return "\n".join(re.sub(r"(?<=\S)\t+", " ", line).rstrip() for line in lines)


def _check_size(values: Any, path: Path) -> None:
    """Aliases let a small file stand for a huge or endless one."""
    stack, count = [(values, 0)], 0
    while stack:
        node, depth = stack.pop()
        count += 1
        if depth > MAX_DEPTH or count > MAX_NODES:
            raise UserError(
                f"{path} is over the limit of {MAX_DEPTH} levels or {MAX_NODES:,} values."
            )
        if isinstance(node, dict | list):
            children = node.values() if isinstance(node, dict) else node
            stack += [(child, depth + 1) for child in children]
