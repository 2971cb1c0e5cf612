"""This module reads YAML config files, in any of the common text encodings and number notations.

It also limits their size, so that a huge or malformed file gives an error and not a long wait.
"""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from mi_lightning.config.text_encoding import UNREADABLE, decode_lines
from mi_lightning.errors import UserError

MAX_BYTES = 1_000_000
MAX_NODES = 20_000
MAX_DEPTH = 32
# What unquoted text must look like to be read as each type. Anything else stays text.
_SCALAR_PATTERNS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9]\d{0,30})",
    "float": r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)",
    "merge": "<<",
}


class _ConfigLoader(yaml.SafeLoader):
    """A safe YAML loader that refuses repeated keys and very long files.

    It reads scalars as YAML 1.2 does: `1e-3` is a number, while `010`, `no` and dates stay text.
    """

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    n_nodes = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Read one YAML node. Fail after `MAX_NODES` nodes, because a huge file is slow to read."""
        self.n_nodes += 1
        if self.n_nodes > MAX_NODES:
            raise yaml.MarkedYAMLError(
                problem=f"the file is over the limit of {MAX_NODES:,} values, counting every key "
                "and list item. Make it shorter"
            )
        return super().compose_node(parent, index)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        """Build a mapping, and refuse a repeated key, which PyYAML would silently overwrite."""
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"'{key.value}' is set twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


for _tag, _pattern in _SCALAR_PATTERNS.items():
    _ConfigLoader.add_implicit_resolver(
        f"tag:yaml.org,2002:{_tag}", re.compile(f"^({_pattern})$"), None
    )


def read_yaml(path: Path) -> dict[str, Any]:
    """Return the content of a YAML file as a dict. The dict is empty for an empty file.

    Raises:
        UserError: If the file is unreadable, is too large, or is not a valid YAML mapping.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise UserError(
            f"{path} is over the {MAX_BYTES:,}-byte limit for a config file. Check that this is "
            "the file you meant."
        )
    try:
        values = yaml.load(_decode(raw, path), _ConfigLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        advice = " Indent with spaces, not tabs." if "'\\t'" in str(error.problem) else ""
        raise UserError(f"{path}{line}: {error.problem}.{advice}") from None
    except yaml.YAMLError as error:
        raise UserError(f"{path} is not a YAML text file: {error}") from None
    except RecursionError:
        raise UserError(
            f"{path} is nested over the limit of {MAX_DEPTH} levels. Use fewer lists and mappings "
            "inside each other."
        ) from None
    if not isinstance(values, dict | None):
        raise UserError(
            f"{path} must contain 'key: value' lines at its top level, such as 'model: eegnet'."
        )
    _check_size(values, path)
    return values or {}


def _decode(raw: bytes, path: Path) -> str:
    """Return the text of a YAML file, or raise a UserError if a setting cannot be decoded.

    Tabs after the start of a line's text become spaces, because PyYAML refuses them. Tabs that
    indent a line are kept.
    """
    lines = decode_lines(raw)
    for number, line in enumerate(lines, 1):
        # A comment is never used, so its encoding does not matter.
        before_comment = re.split(r"(?:^|\s)#", line)[0]
        if UNREADABLE in before_comment:
            raise UserError(f"{path}, line {number}, is not UTF-8 text. Save the file as UTF-8.")
    return "\n".join(re.sub(r"(?<=\S)\t+", " ", line).rstrip() for line in lines)


def _check_size(values: Any, path: Path) -> None:
    """Raise a UserError if there are too many values, or if they are nested too deeply.

    The file's size is not a sufficient check, because YAML aliases can repeat a value many times.
    """
    pending = [(values, 0)]
    n_nodes = 0
    while pending:
        node, depth = pending.pop()
        n_nodes += 1
        if depth > MAX_DEPTH or n_nodes > MAX_NODES:
            raise UserError(
                f"{path} is over the limit of {MAX_DEPTH} levels of nesting or {MAX_NODES:,} "
                "values. Simplify the file. A YAML alias (*name) counts as all the values that it "
                "repeats."
            )
        if isinstance(node, dict | list):
            children = node.values() if isinstance(node, dict) else node
            pending += [(child, depth + 1) for child in children]
