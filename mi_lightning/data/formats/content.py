"""What a file says, before any key of the config is applied to it."""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from mi_lightning.data.names import channel_rows
from mi_lightning.errors import UserError

_UNITS = {"v": 1e6, "mv": 1e3, "uv": 1.0, "nv": 1e-3}


class NotARecording(UserError):
    """A sound file of another kind, such as a list of participants."""


class Misfit(UserError):
    """A key of `data` says something that is not so of this file."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


class Marker(NamedTuple):
    text: str
    onset: float = 0.0  # seconds
    duration: float | None = None
    aliases: tuple[str, ...] = ()  # other names for it, such as its number


@dataclass(kw_only=True)
class Content:
    signal: np.ndarray  # as stored: (channel, time) or (trial, channel, time)
    channels: list[str] | None = None
    kinds: list[str] | None = None  # MNE's channel types; "eeg" may be a reader's default
    microvolts: Any = np.nan  # in one stored unit, for all channels or each; NaN if unsaid
    sfreq: float | None = None
    markers: list[Marker] = field(default_factory=list)  # of cut trials: one each, or none
    start: float = 0.0
    gaps: list[float] = field(default_factory=list)
    names: dict[str, str] = field(default_factory=dict)  # its subject, session or run
    notes: list[str] = field(default_factory=list)


def label_row(wanted: str, names: list[str], origin: object, kind: str) -> int:
    """Which of a file's columns, channels or variables `data.label_column` names."""
    try:
        return channel_rows([wanted], names, str(origin), kind)[0]
    except UserError as error:
        raise Misfit(f"data.label_column: {error}", "label_column") from None


def microvolts_in(unit: object) -> float:
    """NaN for anything but a voltage."""
    text = re.sub(r"volts?$", "v", str(unit).strip().casefold().replace(" ", ""))
    text = re.sub(r"^(micro|\u03bc)", "u", text).replace("milli", "m").replace("nano", "n")
    return _UNITS.get(text, np.nan)


def as_text(value: object) -> str:
    """A label or a name: 1.0 is "1", and a missing one is empty."""
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    if text.lower() in ("nan", "n/a", "<na>"):
        return ""
    return re.sub(r"^([-+]?\d+)[.,]0+$", r"\1", normalize("NFC", text))


def stretches(values: np.ndarray) -> list[tuple[str, slice]]:
    """Each unbroken run of one value."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    texts = np.array([as_text(value) for value in distinct], dtype=object)
    # Spelling does not break a run: `Left` and `left ` are one label, written as it first was.
    same = pd.factorize(np.array([text.casefold() for text in texts], dtype=object))[0]
    spelling = texts[np.unique(same, return_index=True)[1]]
    codes = same[codes]
    edges = [0, *(np.flatnonzero(np.diff(codes)) + 1).tolist(), len(codes)]
    return [(spelling[codes[a]], slice(a, b)) for a, b in pairwise(edges)]


def column_markers(values: np.ndarray, sfreq: float) -> list[Marker]:
    """A label for every sample, or short pulses with 0 or nothing between them."""
    runs = [(text, rows.start, rows.stop - rows.start) for text, rows in stretches(values) if text]
    lengths = [length for text, _, length in runs if text != "0"]
    pulses = not lengths or np.median(lengths) < max(0.25 * sfreq, 2)
    return [
        Marker(text, first / sfreq, None if pulses else length / sfreq)
        for text, first, length in runs
        if not (pulses and text == "0")
    ]
