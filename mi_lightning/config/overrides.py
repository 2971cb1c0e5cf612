"""This module parses command-line overrides, such as `optim.lr=0.01`, in Hydra's grammar."""

import json
import re
import shlex
from collections.abc import Sequence
from itertools import islice, product
from math import prod
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Transformer, ValueType
from hydra.errors import HydraException

from mi_lightning.errors import UserError

MAX_GRID = 10_000  # The largest number of combinations in a grid.
MAX_OVERRIDE_CHARACTERS = 20_000
# Paths, patterns and names are taken as typed. Hydra would want their brackets and spaces quoted.
_PATH_OR_NAME_KEY = re.compile(
    r"(.*\.)?(path|pattern|uri|storage|experiment|label_column)|run_dir|name"
)
_NON_ASCII = re.compile(r"[^\x00-\x7f]")
_ESCAPED_NON_ASCII = re.compile(r"_u([0-9a-f]{6})_")


def parse(overrides: Sequence[str]) -> dict[str, Any]:
    """Return the value of each override by its dotted key. A repeated key keeps its last value.

    Raises:
        UserError: If an override cannot be read, or has several values, such as `model=a,b`.
    """
    values_by_key = dict(_parse_override(text, allow_several=False) for text in overrides)
    return {key: values[0] for key, values in values_by_key.items()}


def as_override_text(value: Any) -> str:
    """Return a plain value as it would be typed in an override, such as `[a,b]` or `null`."""
    return json.dumps(value, ensure_ascii=False, separators=(",", ":")).replace('"', "")


def parse_only(overrides: Sequence[str], key: str, command: str) -> Any:
    """Return the value of `key` for a command that accepts no other key, or None if it is unset.

    Args:
        overrides: The overrides that the command was given.
        key: The only dotted key that the command accepts.
        command: The command's name, for the error message.

    Raises:
        UserError: If any other key is given.
    """
    settings = parse(overrides)
    value = settings.pop(key, None)
    if settings:
        raise UserError(
            f"The {command} command accepts only the setting {key}. Remove {', '.join(settings)}."
        )
    return value


def parse_grid(overrides: Sequence[str]) -> list[tuple[dict[str, Any], list[str]]]:
    """Return every combination of the overrides' values. These combinations are called a grid.

    With the command-line option `-m`, each combination becomes one run.

    Args:
        overrides: Each may have several values, as `a,b` or as `range(start,stop)`.

    Returns:
        For each combination, its values by dotted key, and the keys that vary in the grid.
    """
    values_by_key = dict(_parse_override(text, allow_several=True) for text in overrides)
    if prod(len(values) for values in values_by_key.values()) > MAX_GRID:
        raise UserError(
            "With -m, each combination of the listed values starts one run. These combinations "
            f"are over the limit of {MAX_GRID:,} runs. List fewer values in the overrides."
        )
    varied_keys = [key for key, values in values_by_key.items() if len(values) > 1]
    return [
        (dict(zip(values_by_key, combination, strict=True)), varied_keys)
        for combination in product(*values_by_key.values())
    ]


def _parse_override(text: str, allow_several: bool) -> tuple[str, list[Any]]:
    """Return the key of one override and a list of its values.

    `model=a,b` returns `("model", ["a", "b"])` if `allow_several` is true, and otherwise raises a
    UserError.
    """
    key, equals_sign, value = text.partition("=")
    if key.startswith("~"):  # This is Hydra's way to remove a key.
        return key[1:], [None]
    key = key.lstrip("+").strip()
    if not equals_sign or not key:
        raise UserError(f"'{text}' is not an override. Write key=value, with no space around '='.")
    if len(text) > MAX_OVERRIDE_CHARACTERS:
        raise UserError(
            f"The command-line setting '{key}=...' is over the limit of "
            f"{MAX_OVERRIDE_CHARACTERS:,} characters. Put this setting in a YAML file instead."
        )
    # A path or a name is taken as typed, because Hydra's parser would refuse its spaces.
    is_plain_text = value != "null" and not value.startswith(("'", '"'))
    if _PATH_OR_NAME_KEY.fullmatch(key) and is_plain_text:
        # A comma in `data.pattern` belongs to the pattern.
        if allow_several and key != "data.pattern":
            return key, list(value.split(","))
        return key, [value]
    override = _parse_with_hydra(value, text)
    has_several_values = override.is_sweep_override()
    if not has_several_values:
        return key, [_as_python_value(override.value())]
    if not allow_several:
        is_function_call = "(" in value  # such as `range(1,5)`, which cannot go inside a list
        example_items = "a,b" if is_function_call else value
        as_list = shlex.quote(f"{key}=[{example_items}]")
        raise UserError(
            f"'{text}' has several values. Add -m to the `train` or `sweep` command to start one "
            f"run for each value. If you meant one list, write {as_list}."
        )
    return key, _grid_values(override, text)


def _parse_with_hydra(value: str, text: str) -> Override:
    """Parse an override's value with Hydra. `text` is the whole override, for the message."""
    # Hydra's parser knows only ASCII, so other letters are escaped. The caller restores them.
    ascii_value = _NON_ASCII.sub(lambda letter: f"_u{ord(letter[0]):06x}_", value)
    try:
        return OverridesParser.create().parse_override(f"key={ascii_value}")
    except (HydraException, RecursionError):
        raise UserError(
            f"Cannot read '{text[:200]}'. Write a list as 'key=[a,b]' and a mapping as "
            "'key={a:1,b:2}', and put text with other punctuation in double quotes."
        ) from None


def _grid_values(override: Override, text: str) -> list[Any]:
    """Return the values of an override that is written as `a,b` or `range(...)`.

    At most `MAX_GRID + 1` values are read, which is enough to detect that the values would start
    too many runs.
    """
    if not override.is_discrete_sweep() or override.value_type == ValueType.GLOB_CHOICE_SWEEP:
        raise UserError(
            f"Cannot read the values in '{text}'. With -m, write the values to try as a,b,c or as "
            "range(start,stop)."
        )
    values = islice(override.sweep_iterator(Transformer.identity), MAX_GRID + 1)
    return [_as_python_value(value) for value in values]


def _as_python_value(value: Any) -> Any:
    """Convert a value that Hydra has parsed to plain Python, and restore its non-ASCII letters."""
    if isinstance(value, dict):
        return {_as_python_value(key): _as_python_value(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_python_value(item) for item in value]
    value = getattr(value, "text", value)  # Hydra wraps a quoted string in an object.
    if isinstance(value, str):
        return _ESCAPED_NON_ASCII.sub(lambda code: chr(int(code[1], 16)), value)
    return value
