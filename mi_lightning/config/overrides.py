"""Command-line overrides, in Hydra's grammar."""

import json
import re
import shlex
from collections.abc import Sequence
from itertools import product
from math import prod
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Transformer
from hydra.errors import HydraException

from mi_lightning.errors import UserError

MAX_GRID = 10_000
MAX_LENGTH = 20_000
# Paths, patterns and names are taken as typed: Hydra would want brackets and spaces quoted.
_TEXT_KEY = re.compile(r"(.*\.)?(path|pattern|uri|storage|experiment|label_column)|run_dir|name")
_FOREIGN = re.compile(r"[^\x00-\x7f]")
_ESCAPED = re.compile(r"_u([0-9a-f]{6})_")


def parse(overrides: Sequence[str]) -> dict[str, Any]:
    """Dotted keys and their values."""
    options = dict(_options(text, grid=False) for text in overrides)
    return {key: values[0] for key, values in options.items()}


def as_override_text(value: Any) -> str:
    """A value as it would be typed in an override."""
    return json.dumps(value, ensure_ascii=False, separators=(",", ":")).replace('"', "")


def parse_only(overrides: Sequence[str], key: str, command: str) -> Any:
    """The value of the one key that a command takes, or None."""
    settings = parse(overrides)
    value = settings.pop(key, None)
    if settings:
        raise UserError(f"{command} takes only {key}, not {', '.join(settings)}.")
    return value


def parse_grid(overrides: Sequence[str]) -> list[tuple[dict[str, Any], list[str]]]:
    """Every combination of `a,b` values, each with the keys that vary."""
    options = dict(_options(text, grid=True) for text in overrides)
    if prod(len(values) for values in options.values()) > MAX_GRID:
        raise UserError(f"That grid is over the limit of {MAX_GRID:,} runs.")
    varied = [key for key, values in options.items() if len(values) > 1]
    return [(dict(zip(options, row, strict=True)), varied) for row in product(*options.values())]


def _options(text: str, grid: bool) -> tuple[str, list[Any]]:
    key, equals, value = text.partition("=")
    if key.startswith("~"):
        return key[1:], [None]
    key = key.lstrip("+").strip()
    if not equals or not key:
        raise UserError(f"'{text}' is not an override. Write key=value, with no space around '='.")
    if len(text) > MAX_LENGTH:
        raise UserError(f"{key} is over the limit of {MAX_LENGTH:,} characters.")
    if _TEXT_KEY.fullmatch(key) and value != "null" and not value.startswith(("'", '"')):
        return key, list(value.split(",")) if grid and key != "data.pattern" else [value]
    try:
        # Hydra's lexer knows only ASCII, so other letters cross it in disguise.
        ascii_value = _FOREIGN.sub(lambda letter: f"_u{ord(letter[0]):06x}_", value)
        override = OverridesParser.create().parse_override(f"key={ascii_value}")
    except (HydraException, RecursionError):
        raise UserError(
            f"Cannot read '{text[:200]}'. Write a list as 'key=[a,b]' and a mapping as "
            "'key={a:1,b:2}', and put text with other punctuation in double quotes."
        ) from None
    if not override.is_sweep_override():
        return key, [_plain(override.value())]
    if not grid:
        as_list = shlex.quote(f"{key}=[{'a,b' if '(' in value else value}]")
        raise UserError(
            f"'{text}' has several values. Add -m to train or sweep, for a run of each. If the key "
            f"takes a list, write {as_list}."
        )
    return key, _swept(override, text)


def _swept(override: Override, text: str) -> list[Any]:
    if not override.is_discrete_sweep() or override.value_type.name == "GLOB_CHOICE_SWEEP":  # type: ignore[union-attr]
        raise UserError(f"'{text}': a grid takes a,b,c or range(start,stop).")
    values = zip(override.sweep_iterator(Transformer.identity), range(MAX_GRID + 1), strict=False)
    return [_plain(value) for value, _ in values]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    value = getattr(value, "text", value)  # a quoted string
    if isinstance(value, str):
        return _ESCAPED.sub(lambda code: chr(int(code[1], 16)), value)
    return value
