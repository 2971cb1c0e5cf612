"""Which of a table's columns hold the signal, the labels and the time."""

import re
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pandas as pd

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import (
    SettingMismatchError,
    as_text,
    microvolts_in,
    named_row,
)
from mi_lightning.data.formats.electrodes import is_electrode, named_like_labels
from mi_lightning.data.formats.tables.delimited import Table
from mi_lightning.errors import UserError, listing

TIME = re.compile(r"(^|[\W_])(time|zeit)|^(t|ms|secs?|seconds|ts)([\W_]|$)", re.IGNORECASE)
_STATUS = re.compile(
    r"(?i)hsi|cq|eq|qual|batt|valid|interp|headband|digital|subj|sess|run|trial|epoch"
)
_UNIT = re.compile(r"(.+?)[\s_/]*[\s_/(\[]([a-zµμ]*v(?:olts?)?)[)\]]?", re.IGNORECASE)
# BrainFlow writes a counter, the EEG, other sensors, a time stamp and a marker. By the number of
# columns, the channels of OpenBCI's Ganglion, Cyton, and Cyton with Daisy.
_BRAINFLOW = {15: 4, 24: 8, 32: 16}
_RAILED = 1000  # microvolts: an amplifier at its limit gives a constant far above this


def name_and_unit(title: str) -> tuple[str, float]:
    match = _UNIT.fullmatch(title)
    if match and np.isfinite(microvolts := microvolts_in(match[2])):
        return match[1], microvolts
    return title or "unnamed", np.nan


def named_column(table: Table, role: str, path: Path, config: Files) -> int | None:
    """The column that the user gave this role, by its name or its number from 1."""
    titles, wanted = list(table.columns), config.named(role)
    if not wanted:
        return None
    if re.fullmatch(r"[1-9]\d*", wanted) and wanted not in titles and int(wanted) <= len(titles):
        return int(wanted) - 1
    return named_row(config, role, titles, path, "column")


def titled(table: Table, form: str) -> list[int]:
    """The columns whose titles, without spaces and punctuation, match."""
    keys = (re.sub(r"[\W_]", "", title.lower()) for title in table.columns)
    return [index for index, key in enumerate(keys) if re.fullmatch(form, key)]


def label_column(table: Table, path: Path, config: Files) -> tuple[int | None, list[str]]:
    """The column, and notes on the choice."""
    if config.named("labels"):
        return named_column(table, "labels", path, config), []
    frame = table.columns
    found = [i for i in named_like_labels(list(frame)) if frame.iloc[:, i].notna().any()]
    if not found:
        codes = _coded_columns(table, config)[-1:]
        titles = [frame.columns[i] if table.has_header else i + 1 for i in codes]
        notes = [f"the labels are column {title}; data.label_column chooses." for title in titles]
        return next(iter(codes), None), notes
    found.sort(key=lambda i: frame.iloc[:, i].dropna().eq(0).all())  # an input that was not used
    if len(found) < 2:
        return next(iter(found), None), []
    first, *others = frame.columns[found]
    return found[0], [
        f"labels come from the column {first}, not {listing(others)}. data.label_column chooses."
    ]


def _coded_columns(table: Table, config: Files) -> list[int]:
    """Those that may hold labels, though no title says so."""
    columns = enumerate(column for _, column in table.columns.items())
    coded = {i: column for i, column in columns if _holds_codes(column)}
    if table.has_header:
        coded = {i: column for i, column in coded.items() if not _STATUS.search(str(column.name))}
    wanted = {marker.casefold() for marker in config.markers}
    fitting = [i for i in coded if wanted & {as_text(v).casefold() for v in coded[i].unique()}]
    likely = fitting if wanted else list(coded)
    return likely if len(likely) == 1 or not table.has_header else []


def signal_columns(table: Table, taken: set[int | None], path: Path, config: Files) -> list[int]:
    frame = table.columns
    free = [index for index in range(frame.shape[1]) if index not in taken]
    if wanted := config.named("signal"):
        span = re.fullmatch(r"(\d+)-(\d+)", wanted)
        chosen = [
            i
            for i in free
            if frame.dtypes.iloc[i].kind in "fiu"
            and (
                int(span[1]) <= i + 1 <= int(span[2])
                if span
                else fnmatchcase(frame.columns[i].lower(), wanted.lower())
            )
        ]
        if not chosen or (span and int(span[2]) > frame.shape[1]):
            raise SettingMismatchError(
                f"data.variables.signal: {path} has no columns '{wanted}' of numbers. It has "
                f"{listing(frame, 12)}.",
                "variables.signal",
            )
        return chosen
    if table.has_header:
        return [index for index in free if _is_signal(frame.iloc[:, index], path)]
    stated = re.search(r"(?i)number of channels\W+(\d+)", table.preamble)
    count = (
        int(stated[1])
        if stated
        else _BRAINFLOW.get(frame.shape[1], 0) * is_stamp(frame.iloc[:, -2])
    )
    if 0 < count < frame.shape[1] and _is_counter(frame.iloc[:, 0]):
        return [
            i for i in range(1, count + 1) if i in free and _has_numbers(frame.iloc[:, i], path)
        ]
    moving = _before_motion(frame, [index for index in free if _moves(frame.iloc[:, index])])
    near = range(min(moving) - 1, max(moving) + 2) if moving else ()
    railed = [index for index in free if index not in moving and _is_railed(frame.iloc[:, index])]
    return sorted(moving + [i for i in railed if i in near or {i - 1, i + 1} & set(railed)])


def is_stamp(column: pd.Series) -> bool:
    """Seconds or milliseconds since 1970."""
    return column.dtype.kind in "fiu" and any(1e9 < column.median() / k < 4e9 for k in (1, 1e3))


def is_clock(column: pd.Series) -> bool:
    return column.dtype.kind in "fiu" and bool(np.mean(np.diff(column.to_numpy(float)) > 0) > 0.98)


def _is_counter(column: pd.Series) -> bool:
    return column.dtype.kind in "fiu" and not _moves(column)


def _is_signal(column: pd.Series, path: Path) -> bool:
    if not is_electrode(name_and_unit(str(column.name))[0]):
        return not TIME.search(str(column.name)) and _moves(column)
    return _has_numbers(column, path)


def _has_numbers(column: pd.Series, path: Path) -> bool:
    if column.dtype.kind not in "fiu":
        odd = column[pd.to_numeric(column, errors="coerce").isna() & column.notna()]
        where = f", line {odd.index[0]}: '{odd.iloc[0]}' in" if len(odd) else ": the text in"
        raise UserError(f"{path}{where} {column.name} is not a number. Write it like -12.5.")
    return True


def _moves(column: pd.Series) -> bool:
    """Whatever its name, a column that only rises is a clock, and one that seldom moves a code."""
    if column.dtype.kind not in "fiu":
        return False
    steps = np.diff(column.dropna().to_numpy(float))
    return bool(len(steps) and np.mean(steps < 0) > 0.02 and np.mean(steps != 0) > 0.1)


def _is_railed(column: pd.Series) -> bool:
    if column.dtype.kind not in "fiu" or column.isna().all():
        return False
    return _RAILED < abs(usual := column.median()) < 1e8 and (column == usual).mean() > 0.5


def _holds_codes(column: pd.Series) -> bool:
    """A few values, which come back."""
    values = (
        column.fillna(0).to_numpy() if column.dtype.kind in "fiu" else column.fillna("").to_numpy()
    )
    changes, distinct = int(np.sum(values[1:] != values[:-1])), len(pd.unique(values))
    whole = column.dtype.kind not in "fiu" or not (np.any(values % 1) or _is_railed(column))
    return whole and 1 < distinct <= min(changes, 20) and changes < 0.1 * len(values)


def _before_motion(frame: pd.DataFrame, moving: list[int]) -> list[int]:
    """Headsets write the EEG, then three axes of acceleration in g, then other sensors."""
    values = frame.iloc[:, moving]
    spread, size = values.diff().std().to_numpy(), values.abs().max().to_numpy()
    for first in range(2, len(moving) - 2):
        axes = slice(first, first + 3)
        ratio = np.median(spread[:first]) / spread[axes].max()
        if size[axes].max() < 16 and (
            (ratio > 5 and size[:first].min() > 16) or not 0.01 < ratio < 20
        ):
            return moving[:first]
    return moving
