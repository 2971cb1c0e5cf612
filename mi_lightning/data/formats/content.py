"""What a file says, before any key of the config is applied to it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from mi_lightning.config.data import Files
from mi_lightning.data.names import channel_rows
from mi_lightning.errors import UserError

JOINED_CODES = re.compile(r"\d+(?:[:;|]\d+)+")  # OpenViBE puts simultaneous markers in one cell
BREAK = re.compile("boundary|New Segment|BAD_ACQ_SKIP")  # markers at which the signal is broken
_UNITS = {"v": 1e6, "mv": 1e3, "uv": 1.0, "nv": 1e-3}


MOST_CHANNELS = 300  # with more, the axes are probably not what they seem
MOST_LEVELS = 32  # of structs, cells and groups within each other
MOST_VALUES = 1_000_000  # structs, cells and arrays in one file
CLASS_WORDS = frozenset(
    "left right hand hands feet foot tongue rest idle relax fist fists both lh rh".split()  # noqa: SIM905
)


class NotARecording(UserError):
    """A sound file of another kind, such as a list of participants."""


class SettingMismatchError(UserError):
    """A key of `data` says something that is not so of this file."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


def unreadable(path: object, error: Exception) -> UserError:
    """The error for a file on which a library's reader has failed."""
    return UserError(
        f"Cannot read {path}: it is damaged, truncated, incomplete or in another format "
        f"({type(error).__name__}: {str(error)[:200]}). Restore it, or leave it out with "
        "data.pattern."
    )


class Marker(NamedTuple):
    text: str
    onset: float = 0.0  # seconds
    duration: float | None = None
    aliases: tuple[str, ...] = ()  # other names for it, such as its number
    group: int | None = None  # cut trials that share it stay on one side of any split
    stage: str = ""  # as `class/stage`, where a table of events has several rows for each trial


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
    skips: list[tuple[float, float]] = field(default_factory=list)  # seconds with nothing recorded
    first_sample: int = 0  # the number that MNE's files of events give the first sample
    cue: float | None = None  # of a file that is one trial: the second at which it is cued
    paired_with: Path | None = None  # a file that gave the labels, though its name does not say so
    rate_is_measured: bool = False  # from time stamps, where the file states none
    clock: np.ndarray | None = None  # each sample's time stamp, which events may refer to
    names: dict[str, str] = field(default_factory=dict)  # its subject, session or run
    metadata: dict[str, np.ndarray] = field(default_factory=dict)  # a value for each cut trial
    part: str = ""  # what the file calls it, if it holds several: `train`, `2`, a sheet's name
    columns: tuple[int, ...] = ()  # of a table with no header: those taken to be channels
    used: set[str] = field(default_factory=set)  # the keys of a layout that had a say
    notes: list[str] = field(default_factory=list)

    def rate(self, config: Files) -> float:
        """To place markers by. A file whose rate is still unknown is refused later."""
        return config.sfreq or self.sfreq or 1.0

    def add_breaks(self, markers: list[Marker]) -> None:
        """Record where these markers say that the signal was joined, or that MNE padded it."""
        self.gaps += [marker.onset for marker in markers if BREAK.search(marker.text)]
        for marker in markers:
            if "BAD_ACQ_SKIP" in marker.text and marker.duration:
                self.skips.append((marker.onset, marker.onset + marker.duration))
                self.gaps.append(marker.onset + marker.duration)
        self.gaps = sorted(set(self.gaps))


def named_row(config: Files, role: str, names: list[str], origin: object, kind: str) -> int:
    """Which of a file's columns, channels or variables the user gave this role."""
    try:
        return channel_rows([str(config.named(role))], names, str(origin), kind)[0]
    except UserError as error:
        key = "label_column" if role == "labels" and config.label_column else f"variables.{role}"
        raise SettingMismatchError(f"data.{key}: {error}", key) from None


def check_nesting(depth: int, count: int, origin: object) -> None:
    if depth > MOST_LEVELS or count > MOST_VALUES:
        raise UserError(
            f"{origin} is over the limit of {MOST_LEVELS} levels or {MOST_VALUES:,} values in its "
            "structs and cells. Save the signal and its labels as plain arrays."
        )


def words(name: str) -> list[str]:
    """`rawEEGData_2` is raw, eeg, data and 2."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    parted = re.sub(r"(?i)(train(ing)?|(?<!la)test(ing)?)", r" \1 ", parted)
    return re.findall(r"[^\W\d_]+|\d+", parted.casefold())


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
    if re.fullmatch(r"-?\d\.\d+e\+0\d", text) and float(text).is_integer():  # as np.savetxt writes
        return str(int(float(text)))
    return re.sub(r"^([-+]?\d+)[.,]0+$", r"\1", normalize("NFC", text))


def stretches(values: np.ndarray, breaks: Iterable[int] = ()) -> list[tuple[str, slice]]:
    """Each unbroken run of one value."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    texts = np.array([as_text(value) for value in distinct], dtype=object)
    # Spelling does not break a run: `Left` and `left ` are one label, written as it first was.
    same = pd.factorize(np.array([text.casefold() for text in texts], dtype=object))[0]
    spelling = texts[np.unique(same, return_index=True)[1]]
    codes = same[codes]
    edges = sorted({0, *(np.flatnonzero(np.diff(codes)) + 1).tolist(), *breaks, len(codes)})
    return [(spelling[codes[a]], slice(a, b)) for a, b in pairwise(edges)]


def column_markers(values: np.ndarray, sfreq: float, breaks: Iterable[int] = ()) -> list[Marker]:
    """A label for every sample, or short pulses with 0 or nothing between them.

    A new trial starts at each of `breaks`, though the label may stay the same.
    """
    lengths = [rows.stop - rows.start for text, rows in stretches(values) if text not in ("", "0")]
    pulses = not lengths or np.median(lengths) < max(0.25 * sfreq, 2)
    return [
        Marker(code, rows.start / sfreq, None if pulses else (rows.stop - rows.start) / sfreq)
        for text, rows in stretches(values, () if pulses else breaks)
        if text and not (pulses and text == "0")
        for code in (re.split(r"\D+", text) if JOINED_CODES.fullmatch(text) else [text])
    ]
