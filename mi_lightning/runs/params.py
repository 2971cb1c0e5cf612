"""Turns nested settings into MLflow's flat parameters, with keys that MLflow accepts."""

import json
import re
from typing import Any

# MLflow's limits, in characters.
_LONGEST_VALUE = 6000
_LONGEST_KEY = 250
_LONGEST_KEY_PART = 80  # This keeps a nested key within `_LONGEST_KEY` in practice.
# The keys inside these dicts are the user's own text, so each dict stays one value.
_KEPT_WHOLE = ("data.events", "sweep.space")


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """Return nested settings as dotted keys, with each value as text.

    A value that is too long for MLflow continues under `KEY.part2`, `KEY.part3` and so on.

    Args:
        values: The nested settings.
        prefix: The text to put before each key.
    """
    flat: dict[str, str] = {}
    for name, value in values.items():
        key = prefix + _escape(str(name))[:_LONGEST_KEY_PART]
        # This value is a very long encoded list of trials. It can still be found in config.yaml.
        if key == "chosen_by.trials":
            continue
        if isinstance(value, dict) and value and key not in _KEPT_WHOLE:
            flat |= flatten(value, f"{key}.")
            continue
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        flat[key] = text[:_LONGEST_VALUE]
        for number, start in enumerate(range(_LONGEST_VALUE, len(text), _LONGEST_VALUE), 2):
            flat[f"{key}.part{number}"] = text[start : start + _LONGEST_VALUE]
    return flat


def metric_key(name: str) -> str:
    """Return a metric's name in a form that MLflow accepts.

    A user's callback may log any name, and MLflow refuses a whole batch for one invalid key. MLflow
    treats a key as a path, so a part that is empty or only dots becomes `_`.
    """
    parts = [_escape(part) for part in name.split("/")]
    return "/".join(part if part.strip(".") else "_" for part in parts)[:_LONGEST_KEY]


def _escape(name: str) -> str:
    """Replace each character that MLflow refuses by its hexadecimal code: `(` becomes `_28`."""
    return re.sub(r"[^\w. -]", lambda match: f"_{ord(match[0]):x}", name)
