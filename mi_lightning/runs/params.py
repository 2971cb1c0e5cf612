"""A config as MLflow's flat parameters, and names that MLflow accepts."""

import json
import re
from typing import Any

MAX_VALUE = 6000  # MLflow's limit; a longer value continues under `key.part2` and so on


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """Dotted keys that MLflow accepts, with values as text."""
    flat: dict[str, str] = {}
    for name, value in values.items():
        key = prefix + _escaped(str(name))[:80]
        if key == "chosen_by.trials":  # pages of base 64, which config.yaml keeps
            continue
        if isinstance(value, dict) and value and key not in ("data.events", "sweep.space"):
            flat |= flatten(value, f"{key}.")
            continue
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        for part, start in enumerate(range(0, len(text) or 1, MAX_VALUE), 1):
            flat[f"{key}.part{part}" if start else key] = text[start : start + MAX_VALUE]
    return flat


def metric_key(name: str) -> str:
    """MLflow refuses a whole batch for one odd name, and a callback may log any."""
    parts = [_escaped(part) for part in name.split("/")]
    return "/".join(part if part.strip(".") else "_" for part in parts)[:250]


def _escaped(name: str) -> str:
    return re.sub(r"[^\w. -]", lambda odd: f"_{ord(odd[0]):x}", name)
