"""CSV and TSV: a row for each sample, and a column for each channel."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import (
    Content,
    NotARecording,
    as_text,
    column_markers,
    label_row,
    microvolts_in,
)
from mi_lightning.data.formats.electrodes import is_electrode, sort_channels
from mi_lightning.data.formats.tables import clock
from mi_lightning.data.formats.tables.delimited import Table, read_table
from mi_lightning.errors import UserError, listing

MIN_ROWS = 32
MOST_DAMAGED = 0.01  # of a file's rows
_LABELS = "label class target condition trialtype marker event trigger stim annotation task cue y"
_TIME = re.compile(r"(^|[\W_])(time|zeit)|^(t|ms|secs?|seconds|ts)([\W_]|$)", re.IGNORECASE)
_OWNERS = {"subject": "subject|participant|patient", "session": "session", "run": "run"}
_UNIT = re.compile(r"(.+?)[\s_/]*[\s_/(\[]([a-zµμ]*v(?:olts?)?)[)\]]?", re.IGNORECASE)
_RATE = re.compile(r"(?:sampl\w*[ _]?(?:rate|freq\w*)|\b(?:sfreq|srate|fs)\b|^time(?=:\d+hz))"
                   r"[^\d\n]{0,12}(\d+(?:\.\d+)?)", re.IGNORECASE)  # fmt: skip


def read(path: Path, config: Files) -> list[Content]:
    table = read_table(path)
    frame, titles = table.columns, list(table.columns)
    if len(frame) + len(table.damaged) < MIN_ROWS:
        raise NotARecording(f"{path} has only {len(frame)} rows of numbers, too few for a signal.")
    names, units = zip(*map(_name_and_unit, titles), strict=True)
    label = _label_column(table, path, config)
    signals = [i for i in range(len(titles)) if i != label and _is_signal(table, i, path)]
    unused = [t for i, t in enumerate(titles) if i not in (label, *signals) and not _TIME.search(t)]
    if table.has_header and any(unused):
        table.notes.append(f"columns not used: {listing(filter(None, unused), 12)}.")
    eeg = sort_channels([names[i] for i in signals], None, config.channels)[0]
    if not eeg:
        raise NotARecording(f"{path} has no EEG among its columns: {listing(titles, 12)}.")
    frame = _whole_rows(table, [signals[row] for row in eeg], label, path)
    stated = _RATE.search(table.preamble)
    if not table.has_header:
        kept = listing(i + 1 for i in signals)
        table.notes.append(f"has no header. Columns {kept} are taken to be channels.")

    contents = []
    for owner, part in _by_owner(frame):
        content = Content(
            signal=part.iloc[:, signals].to_numpy(float).T,
            channels=[names[i] for i in signals] if table.has_header else None,
            microvolts=[units[i] for i in signals],
            sfreq=float(stated[1]) if stated else None,
            names=owner,
            notes=list(table.notes),
        )
        _add_timing(content, part, config)
        if label is not None:
            sfreq = config.sfreq or content.sfreq or 1.0  # with no rate, the file is refused later
            content.markers = column_markers(part.iloc[:, label].to_numpy(), sfreq)
        contents.append(content)
    return contents


def _name_and_unit(title: str) -> tuple[str, float]:
    match = _UNIT.fullmatch(title)
    if match and np.isfinite(microvolts := microvolts_in(match[2])):
        return match[1], microvolts
    return title or "unnamed", np.nan


def _label_column(table: Table, path: Path, config: Files) -> int | None:
    titles = list(table.columns)
    if wanted := config.label_column:
        if (
            re.fullmatch(r"[1-9]\d*", wanted)
            and wanted not in titles
            and int(wanted) <= len(titles)
        ):
            return int(wanted) - 1
        return label_row(wanted, titles, path, "column")
    found = [
        i
        for word in _LABELS.split()
        for i, title in enumerate(titles)
        if re.fullmatch(
            rf"{word}(s|id|name|code|value|channel|\d)?", re.sub(r"[\W_]", "", title.lower())
        )
        and table.columns.iloc[:, i].notna().any()
    ]
    if len(found) > 1:
        table.notes.append(
            f"labels come from the column {titles[found[0]]}, not "
            f"{listing(titles[i] for i in found[1:])}. data.label_column chooses."
        )
    return found[0] if found else None


def _is_signal(table: Table, index: int, path: Path) -> bool:
    """Whatever its name, a column that only rises is a clock, and one that seldom moves a code."""
    column = table.columns.iloc[:, index]
    if table.has_header and is_electrode(_name_and_unit(str(column.name))[0]):
        if column.dtype.kind not in "fiu":
            odd = column[pd.to_numeric(column, errors="coerce").isna() & column.notna()]
            where = f", line {odd.index[0]}: '{odd.iloc[0]}' in" if len(odd) else ": the text in"
            raise UserError(f"{path}{where} {column.name} is not a number. Write it like -12.5.")
        return True
    if column.dtype.kind not in "fiu" or _TIME.search(str(column.name)):
        return False
    steps = np.diff(column.dropna().to_numpy(float))
    return bool(len(steps) and np.mean(steps < 0) > 0.02 and np.mean(steps != 0) > 0.1)


def _whole_rows(table: Table, eeg: list[int], label: int | None, path: Path) -> pd.DataFrame:
    frame = table.columns
    broken = table.unreadable.iloc[:, eeg if label is None else [*eeg, label]].any(axis=1)
    damaged = sorted([*table.damaged, *frame.index[broken]])
    if len(damaged) > max(MOST_DAMAGED * len(frame), 2):
        raise UserError(
            f"{path} has {len(damaged)} damaged rows, at line {listing(damaged, 8)}: cells are "
            "missing, extra or not numbers. Mend them, or leave the file out with data.pattern."
        )
    if damaged:
        table.notes.append(
            f"dropped {len(damaged)} damaged row(s), at line {listing(damaged, 20)}."
        )
    frame = frame[~broken]
    empty = frame.iloc[:, eeg].isna()
    # Some recorders give an event a row of its own, with no samples in it.
    event = empty.all(axis=1) & frame.select_dtypes(exclude="number").notna().any(axis=1)
    if label is not None:
        labels = frame.iloc[:, label]
        event &= labels.isna() | (labels != labels.shift()) & (labels != labels.shift(-1))
        frame.isetitem(label, labels.where(event).shift().where(lambda s: s.notna(), labels))
    if event.any():
        lines = listing(frame.index[event], 3)
        table.notes.append(f"{event.sum()} row(s) hold text but no samples, at line {lines}.")
    if (holes := empty.any(axis=1) & ~event).any():
        table.notes.append(f"empty or NaN cells at line {listing(frame.index[holes], 5)}.")
    return frame[~event]


def _by_owner(frame: pd.DataFrame) -> list[tuple[dict[str, str], pd.DataFrame]]:
    """One file may hold several subjects, sessions or runs."""
    columns = {
        kind: frame.iloc[:, i].ffill().bfill()
        for kind, words in _OWNERS.items()
        for i, title in enumerate(frame)
        if re.fullmatch(rf"({words})[\W_]?(id)?", title.lower())
    }
    columns = {kind: column for kind, column in columns.items() if column.nunique() > 1}
    if not columns:
        return [({}, frame)]
    parts = frame.groupby(list(columns.values()), sort=False)
    return [(dict(zip(columns, map(as_text, key), strict=True)), part) for key, part in parts]


def _add_timing(content: Content, frame: pd.DataFrame, config: Files) -> None:
    columns = [frame.iloc[:, i] for i, title in enumerate(frame) if _TIME.search(title)]
    clocks = [(c.name, t) for c in columns if (t := clock.seconds(c)) is not None and clock.rate(t)]
    counters = [column.to_numpy(float) for column in columns if column.dtype.kind in "fiu"]
    skips = clock.skips(clocks[0][1] if clocks else counters[0] if counters else np.empty(0))
    if clocks:
        name, times = clocks[0]
        measured = clock.rate(times) or 0.0
        sfreq = content.sfreq or config.sfreq or measured
        if not (content.sfreq or config.sfreq):
            content.notes.append(f"the rate, {measured:g} Hz, is measured from the column {name}.")
        elif abs(measured / sfreq - 1) > 0.02:
            content.notes.append(
                f"is read at {sfreq:g} Hz, but its column {name} gives {measured:g} Hz. Check "
                "data.sfreq; data.resample changes the rate."
            )
        gaps = np.flatnonzero(abs(np.diff(times)) > clock.GAP_SECONDS) + 1
        content.sfreq, content.gaps = sfreq, (gaps / sfreq).tolist()
        skips = np.union1d(skips, gaps)
    if len(skips):
        content.notes.append(f"the time column jumps at line {listing(frame.index[skips], 5)}.")
