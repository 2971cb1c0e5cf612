"""This module defines `Content`, the data read from one EEG file, and helpers for file readers.

A `Content` is what a file says, before the config is applied to it.
"""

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

JOINED_CODES = re.compile(r"\d+(?:[:;|]\d+)+")  # OpenViBE puts simultaneous markers in one cell.
BREAK_MARKER = re.compile("boundary|New Segment|BAD_ACQ_SKIP")  # The signal is interrupted there.
_MICROVOLTS_PER_UNIT = {"v": 1e6, "mv": 1e3, "uv": 1.0, "nv": 1e-3}

MAX_PULSE_SECONDS = 0.25  # A shorter event marks a moment, and its duration is ignored.
MAX_CHANNELS = 300  # A longer axis is probably not the channel axis.
MAX_NESTING = 32  # The most levels of structs, cells and groups inside each other.
MAX_VALUES = 1_000_000  # The most structs, cells and arrays in one file.
CLASS_WORDS = frozenset(
    "left right hand hands feet foot tongue rest idle relax fist fists both lh rh".split()  # noqa: SIM905
)


class NotARecording(UserError):
    """The error for a file that is not damaged but holds no EEG, such as a list of participants."""


class SettingMismatchError(UserError):
    """The error for a `data.*` setting that does not match the file that is being read.

    Attributes:
        key: The name of the setting, such as `axes` for `data.axes`. A trained decoder reads a new
            file with the settings of its training run. If one causes this error, the decoder drops
            that setting and tries again.
    """

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


class NoteOnUnusedData(str):
    """A note about a file, column or variable that was not used.

    If no labels are found at all, the error repeats these notes, because the labels may be there.
    """


def unreadable_error(path: object, error: Exception) -> UserError:
    """Return the error to raise when a library's reader has failed on `path` with `error`."""
    return UserError(
        f"Cannot read {path}: the file is damaged, truncated, incomplete or in another format "
        f"({type(error).__name__}: {str(error)[:200]}). Restore the file from a copy, or set "
        "data.pattern so that it matches only the other files."
    )


class Marker(NamedTuple):
    """An event of a continuous recording, or the label of a trial that is already cut.

    Attributes:
        text: The event's name or code. It is empty if the event has no label.
        onset: Seconds from the first sample.
        duration: Seconds, or None if the event only marks a moment.
        aliases: Other names that `data.events` may use for it, such as its number.
        group: A number shared by cut trials that no split may separate, such as the windows of
            one trial.
        stage: The event's name as `class/stage`, if a table has several events for each trial.
    """

    text: str
    onset: float = 0.0
    duration: float | None = None
    aliases: tuple[str, ...] = ()
    group: int | None = None
    stage: str = ""


@dataclass(kw_only=True)
class Content:
    """One recording as its file describes it. Only `signal` is required.

    Attributes:
        signal: The values as stored, shaped (channel, time) or (trial, channel, time).
        channels: The channel names, or None if the file has none.
        channel_types: MNE's type for each channel. "eeg" may be only a reader's default.
        microvolts: The microvolts in one stored unit, as one number or one for each channel. It is
            NaN where the file does not state the unit.
        sfreq: The sampling rate in Hz, or None if it is unknown.
        markers: The events. Cut trials have either one marker each or none at all.
        trial_start_seconds: For cut trials, the seconds from the cue to their first sample.
        gaps: The seconds at which a continuous signal is interrupted.
        skips: The (start, end) seconds of each span in which nothing was recorded.
        first_sample: The number that MNE's event files give to the first sample.
        cue_time: For a file that is one trial, the seconds from its start to its cue.
        separate_label_file: The file that the labels were read from, if its name does not suggest
            labels.
        rate_is_measured: Whether `sfreq` was only estimated from the file's time stamps.
        timestamps: Each sample's time stamp. Event onsets may refer to this clock.
        ids: The `subject`, `session` and `run`, if the file identifies them.
        metadata: Vectors with a value for each cut trial, by name.
        name_in_file: The recording's name in a file that has several: `train`, `2` or a sheet's
            name.
        headerless_eeg_columns: For a table with no header, the columns taken as channels, counted
            from 1.
        used_settings: The settings under `data` that applied to this file, such as `axes`.
        notes: Sentences that tell the user what was inferred or left out. Each is printed after
            the file's name and a colon, so it starts in lower case.
    """

    signal: np.ndarray
    channels: list[str] | None = None
    channel_types: list[str] | None = None
    microvolts: Any = np.nan
    sfreq: float | None = None
    markers: list[Marker] = field(default_factory=list)
    trial_start_seconds: float = 0.0
    gaps: list[float] = field(default_factory=list)
    skips: list[tuple[float, float]] = field(default_factory=list)
    first_sample: int = 0
    cue_time: float | None = None
    separate_label_file: Path | None = None
    rate_is_measured: bool = False
    timestamps: np.ndarray | None = None
    ids: dict[str, str] = field(default_factory=dict)
    metadata: dict[str, np.ndarray] = field(default_factory=dict)
    name_in_file: str = ""
    headerless_eeg_columns: tuple[int, ...] = ()
    used_settings: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)

    def effective_sfreq(self, config: Files) -> float:
        """Return the sampling rate in Hz: `data.sfreq` if it is set, or else the file's own rate.

        If neither is known, the result is the placeholder 1.0, and the file is refused later.
        """
        return config.sfreq or self.sfreq or 1.0

    def add_interruptions(self, markers: list[Marker]) -> None:
        """Record in `gaps` and `skips` the interruptions of the signal that `markers` report.

        `boundary` and `New Segment` mark a place where two pieces of signal were joined. MNE's
        `BAD_ACQ_SKIP` marks a span in which nothing was recorded.
        """
        self.gaps += [marker.onset for marker in markers if BREAK_MARKER.search(marker.text)]
        for marker in markers:
            if "BAD_ACQ_SKIP" in marker.text and marker.duration:
                self.skips.append((marker.onset, marker.onset + marker.duration))
                self.gaps.append(marker.onset + marker.duration)
        self.gaps = sorted(set(self.gaps))


def key_for_role(config: Files, role: str) -> str:
    """Return the name of the setting with which the user chooses a file's signal, labels and so on.

    `role` says what is chosen. For "signal", the result is "variables.signal": the setting
    `data.variables.signal` names the file's variable or column that holds the signal. The labels
    have two equivalent settings. For "labels", the result is "label_column" if the user set that.
    """
    return "label_column" if role == "labels" and config.label_column else f"variables.{role}"


def index_for_role(config: Files, role: str, names: list[str], origin: object, kind: str) -> int:
    """Find the column, channel or variable that the user chose for a role, such as the labels.

    Args:
        config: The data settings. They must contain a name for `role`.
        role: A key of `data.variables`, such as "labels".
        names: The names that the file has.
        origin: The file's name, for messages.
        kind: What the names are, for messages: "column", "channel" and so on.

    Returns:
        The index into `names`.

    Raises:
        SettingMismatchError: If the file lacks that name.
    """
    try:
        return channel_rows([str(config.variable_for(role))], names, str(origin), kind)[0]
    except UserError as error:
        key = key_for_role(config, role)
        raise SettingMismatchError(f"data.{key}: {error}", key) from None


def check_nesting(depth: int, count: int, origin: object) -> None:
    """Refuse a file whose nested values, such as MATLAB structs, are too deep or too many.

    Args:
        depth: The levels of nesting reached so far.
        count: The values found so far.
        origin: The file's name, for messages.
    """
    if depth > MAX_NESTING or count > MAX_VALUES:
        raise UserError(
            f"{origin} has too many nested values (such as MATLAB structs and cell arrays) to "
            f"read safely. The limit is {MAX_NESTING} levels of nesting or {MAX_VALUES:,} values. "
            "Save the signal and its labels as plain arrays."
        )


def split_words(name: str) -> list[str]:
    """Split a name into lower-case words and numbers: `rawEEGData_2` gives raw, eeg, data, 2."""
    lower_to_upper = r"(?<=[a-z])(?=[A-Z])"  # This is the boundary in `raw|EEG`.
    acronym_to_word = r"(?<=[A-Z]{2})(?=[A-Z][a-z]{2})"  # This is the boundary in `EEG|Data`.
    spaced = re.sub(f"{lower_to_upper}|{acronym_to_word}", " ", name)
    # `train` and `test` are always words of their own, as in `Xtest`. The exception is `latest`.
    spaced = re.sub(r"(?i)(train(ing)?|(?<!la)test(ing)?)", r" \1 ", spaced)
    letters_or_digits = r"[^\W\d_]+|\d+"  # The first part matches letters of any alphabet.
    return re.findall(letters_or_digits, spaced.casefold())


def microvolts_in(unit: object) -> float:
    """Return the microvolts in one `unit`: 1000 for "mV", or NaN if it is not a unit of voltage."""
    text = re.sub(r"volts?$", "v", str(unit).strip().casefold().replace(" ", ""))
    text = re.sub(r"^(micro|\u03bc)", "u", text).replace("milli", "m").replace("nano", "n")
    return _MICROVOLTS_PER_UNIT.get(text, np.nan)


def as_text(value: object) -> str:
    """Convert a label or a name to text: 1.0 becomes "1", and a missing value becomes ""."""
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    if text.lower() in ("nan", "n/a", "<na>"):
        return ""
    # `np.savetxt` writes whole numbers in scientific notation.
    if re.fullmatch(r"-?\d\.\d+e\+0\d", text) and float(text).is_integer():
        return str(int(float(text)))
    return re.sub(r"^([-+]?\d+)[.,]0+$", r"\1", normalize("NFC", text))


def constant_spans(values: np.ndarray, breaks: Iterable[int] = ()) -> list[tuple[str, slice]]:
    """Split a column of labels into spans of rows that have the same label.

    Case and surrounding spaces are ignored. `Left` and `left ` are one label, which keeps the
    spelling that came first.

    Args:
        values: A label for each row.
        breaks: Rows at which a new span starts even if the label stays the same.

    Returns:
        The label and the rows of each span, in order.
    """
    # Number the distinct values, so that each is converted to text only once.
    value_of_row, distinct = pd.factorize(values, use_na_sentinel=False)
    texts = np.array([as_text(value) for value in distinct], dtype=object)
    # Number the labels. Values that differ only in case get the same number.
    label_of_value = pd.factorize(np.array([text.casefold() for text in texts], dtype=object))[0]
    _, first_value_of_label = np.unique(label_of_value, return_index=True)
    spellings = texts[first_value_of_label]
    label_of_row = label_of_value[value_of_row]
    changes = np.flatnonzero(np.diff(label_of_row)) + 1
    edges = sorted({0, *changes.tolist(), *breaks, len(label_of_row)})
    return [(spellings[label_of_row[start]], slice(start, end)) for start, end in pairwise(edges)]


def column_markers(values: np.ndarray, sfreq: float, breaks: Iterable[int] = ()) -> list[Marker]:
    """Make markers from a column or channel that has a value for each sample.

    The column contains either short pulses, such as `0 0 1 0 0 2 0`, or labels that last for a
    whole trial. A pulse becomes a marker with no duration, and the zeros or empty cells between
    pulses are ignored. A lasting label, even 0, becomes a marker with a duration.

    Args:
        values: The code or label at each sample.
        sfreq: The sampling rate in Hz.
        breaks: Samples at which a new trial starts even if a lasting label stays the same.

    Returns:
        The markers, in order of time.
    """
    lengths = [
        rows.stop - rows.start for text, rows in constant_spans(values) if text not in ("", "0")
    ]
    are_pulses = not lengths or np.median(lengths) < max(MAX_PULSE_SECONDS * sfreq, 2)
    markers = []
    for text, rows in constant_spans(values, () if are_pulses else breaks):
        if not text or (are_pulses and text == "0"):
            continue
        duration = None if are_pulses else (rows.stop - rows.start) / sfreq
        # One cell can hold several simultaneous codes, as in `768:769`. Each becomes a marker.
        codes = re.split(r"\D+", text) if JOINED_CODES.fullmatch(text) else [text]
        markers += [Marker(code, rows.start / sfreq, duration) for code in codes]
    return markers
