"""Suggests settings, such as a filter, that remove an artefact from a decoder's input.

The user adds them to the command that trained the run.
"""

import json
import re
from collections.abc import Sequence
from typing import Any

from mi_lightning.analysis.audit.design import TrialsAndFolds

LOW_HZ, HIGH_HZ = 8, 30  # The suggested filter keeps only the mu and beta bands.


def filter_below(dataset: TrialsAndFolds) -> list[str]:
    """Suggest a high-pass filter at 8 Hz, and return it as a list of command-line overrides.

    The list is empty if the run's preprocessing (in `dataset.config`) already has such a filter.
    """
    is_filtered = any(
        step.get("low", 0) >= LOW_HZ for step in _steps_named(dataset, "bandpass", "highpass")
    )
    return [] if is_filtered else _bandpass_override(dataset, f"low={LOW_HZ}")


def filter_above(dataset: TrialsAndFolds) -> list[str]:
    """Suggest a low-pass filter at 30 Hz, and return it as a list of command-line overrides.

    The list is empty if the run's preprocessing (in `dataset.config`) already has such a filter.
    """
    filters = _steps_named(dataset, "bandpass", "lowpass")
    is_filtered = any(step.get("high", HIGH_HZ) <= HIGH_HZ for step in filters)
    return [] if is_filtered else _bandpass_override(dataset, f"high={HIGH_HZ}")


def drop_channels(dataset: TrialsAndFolds, channel_indices: Sequence[int]) -> list[str]:
    """Return the command-line setting that drops these channels, as a list with one item.

    The setting names the channels that remain. The list is empty if fewer than two would remain.
    """
    channels = dataset.trials.channels
    kept = [name for index, name in enumerate(channels) if index not in channel_indices]
    return [f"data.channels={_format_value(kept)}"] if len(kept) > 1 else []


def _steps_named(dataset: TrialsAndFolds, *names: str) -> list[dict[str, Any]]:
    """Return the run's preprocessing steps that have one of these names."""
    return [step for step in dataset.config.preprocess.steps if step["name"] in names]


def _bandpass_override(dataset: TrialsAndFolds, cutoff_setting: str) -> list[str]:
    """Return an override that applies `cutoff_setting`, "low=8" or "high=30", to the run's filter.

    If the run has exactly one band-pass filter, and it overlaps 8-30 Hz, only that cut-off changes:
    "preprocess.bandpass.low=8". Otherwise, one new 8-30 Hz filter replaces any band-pass filters.
    """
    bandpasses = _steps_named(dataset, "bandpass")
    if len(bandpasses) == 1:
        low, high = bandpasses[0].get("low", LOW_HZ), bandpasses[0].get("high", HIGH_HZ)
        # For a band outside 8-30 Hz, the new cut-off could put `low` above `high`.
        if low < HIGH_HZ and high > LOW_HZ:
            return [f"preprocess.bandpass.{cutoff_setting}"]
    high = min(HIGH_HZ, int(0.45 * dataset.trials.sfreq))  # Stay below the Nyquist frequency.
    new_bandpass = {"name": "bandpass", "low": LOW_HZ, "high": high}
    other_steps = [step for step in dataset.config.preprocess.steps if step not in bandpasses]
    return [f"preprocess.steps={_format_value([new_bandpass, *other_steps])}"]


def _format_value(value: Any) -> str:
    """Write a value in the syntax of command-line overrides."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_format_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_format_value, value))}]"
    is_word = isinstance(value, str) and re.fullmatch(r"[A-Za-z][\w.]*", value)
    return value if is_word else json.dumps(value, ensure_ascii=False)
