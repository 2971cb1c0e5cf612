"""Overrides that keep an artefact from the decoder, to be added to the run's own command."""

import json
import re
from collections.abc import Sequence
from typing import Any

from mi_lightning.analysis.audit.design import Design

LOW, HIGH = 8, 30


def filter_below(design: Design) -> list[str]:
    """Empty if the run does so already."""
    done = any(step.get("low", 0) >= LOW for step in _steps(design, "bandpass", "highpass"))
    return [] if done else _bandpass(design, f"low={LOW}")


def filter_above(design: Design) -> list[str]:
    done = any(step.get("high", HIGH) <= HIGH for step in _steps(design, "bandpass", "lowpass"))
    return [] if done else _bandpass(design, f"high={HIGH}")


def drop_channels(design: Design, rows: Sequence[int]) -> list[str]:
    """Empty if too few would be left."""
    kept = [name for row, name in enumerate(design.trials.channels) if row not in rows]
    return [f"data.channels={_spelt(kept)}"] if len(kept) > 1 else []


def _steps(design: Design, *names: str) -> list[dict[str, Any]]:
    return [step for step in design.config.preprocess.steps if step["name"] in names]


def _bandpass(design: Design, edge: str) -> list[str]:
    own = _steps(design, "bandpass")
    if len(own) == 1 and own[0].get("low", LOW) < HIGH and own[0].get("high", HIGH) > LOW:
        return [f"preprocess.bandpass.{edge}"]
    new = {"name": "bandpass", "low": LOW, "high": min(HIGH, int(0.45 * design.trials.sfreq))}
    others = [step for step in design.config.preprocess.steps if step not in own]
    return [f"preprocess.steps={_spelt([new, *others])}"]


def _spelt(value: Any) -> str:
    """In the grammar of overrides."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_spelt(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_spelt, value))}]"
    is_word = isinstance(value, str) and re.fullmatch(r"[A-Za-z][\w.]*", value)
    return value if is_word else json.dumps(value, ensure_ascii=False)
