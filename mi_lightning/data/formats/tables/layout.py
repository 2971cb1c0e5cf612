"""From a table to its recordings: continuous, or in trials."""

import re
from bisect import bisect
from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from mi_lightning.config.data import Files
from mi_lightning.data.formats import clock, ragged
from mi_lightning.data.formats.content import (
    Content,
    Marker,
    NotARecording,
    as_text,
    column_markers,
    microvolts_in,
    stretches,
)
from mi_lightning.data.formats.electrodes import sort_channels
from mi_lightning.data.formats.tables import columns
from mi_lightning.data.formats.tables.delimited import Table
from mi_lightning.data.formats.tables.reshaping import with_a_row_for_each_sample
from mi_lightning.errors import UserError, listing

MIN_ROWS = 32
MOST_DAMAGED = 0.01  # of a file's rows
_OWNERS = {"subject": "subject|participant|patient", "session": "session", "run": "run"}
_TRIAL = r"(trial|epoch|segment|repetition)s?(id|idx|index|no|nr|num|number)?"
_RATE = re.compile(
    r"(?:sampl\w{0,9} ?(?:rate|freq\w{0,9})|\b(?:sfreq|srate|fs|sampling(?=:))\b|^time(?=:\d+hz))"
    r"[^\d\n]{0,12}(\d+(?:\.\d+)?)",
    re.IGNORECASE,
)
_UNIT = re.compile(r"(?i)(?:\bunits?\W+|\bdata in )(\w*v(?:olts?)?)\b")


def arrange(table: Table, path: Path, config: Files) -> list[Content]:
    table = with_a_row_for_each_sample(table, path, config)
    frame, titles = table.columns, list(table.columns)
    if len(frame) + len(table.damaged) < MIN_ROWS:
        raise NotARecording(f"{path} has only {len(frame)} rows of numbers, too few for a signal.")
    numbered = [i for i, title in enumerate(titles) if title.isdigit()]
    if len(numbered) >= len(titles) - 1 and any(
        columns.is_clock(frame.iloc[:, i]) for i in numbered
    ):
        table.has_header = False  # pandas numbered the columns of a device's whole array
    names, units = zip(*map(columns.name_and_unit, titles), strict=True)
    label, notes = columns.label_column(table, path, config)
    trial = columns.named_column(table, "trial", path, config)
    trial = next(iter(columns.titled(table, _TRIAL)), None) if trial is None else trial
    times = _time_columns(table, path, config)
    named = {kind: columns.named_column(table, kind, path, config) for kind in _OWNERS}
    signals = columns.signal_columns(table, {label, trial, *times, *named.values()}, path, config)
    taken = {label, trial, *times, *signals, *named.values()}
    unused = [title for i, title in enumerate(titles) if i not in taken]
    if table.has_header and any(unused):
        notes.append(f"columns not used: {listing(filter(None, unused), 12)}.")
    eeg = sort_channels([names[i] for i in signals], None, config.channels)[0]
    if not eeg:
        raise NotARecording(f"{path} has no EEG among its columns: {listing(titles, 12)}.")
    frame = _whole_rows(table, [signals[row] for row in eeg], label, path)
    if (not table.has_header and len(signals) < len(titles)) or not (
        table.has_header or table.notes
    ):
        kept = listing(i + 1 for i in signals)
        notes.append(
            f"has no header. Columns {kept} are taken to be channels; see data.variables.signal."
        )
    rate, unit = _RATE.search(table.preamble), _UNIT.search(table.preamble)
    usual = microvolts_in(unit[1]) if unit else np.nan

    contents = []
    for owner, part in _by_owner(frame, named, path):
        content = Content(
            signal=part.iloc[:, signals].to_numpy(float).T,
            channels=[names[i] for i in signals] if table.has_header else None,
            microvolts=[usual if np.isnan(units[i]) else units[i] for i in signals],
            sfreq=float(rate[1]) if rate else None,
            names=owner,
            columns=() if table.has_header else tuple(i + 1 for i in signals),
            used={"axes", *(f"variables.{role}" for role in ("signal", "time", "trial", *_OWNERS))},
            notes=table.notes + notes,
        )
        labels = None if label is None else part.iloc[:, label].to_numpy()
        numbers = None if trial is None else part.iloc[:, trial]
        _divide(content, part.iloc[:, times], labels, numbers, config)
        if content.signal.ndim == 2 and "Event Date" in titles and content.clock is not None:
            _date_events(content, part)
        contents.append(content)
    return contents


def _time_columns(table: Table, path: Path, config: Files) -> list[int]:
    if (named := columns.named_column(table, "time", path, config)) is not None:
        return [named]
    if table.has_header:
        return [i for i, title in enumerate(table.columns) if columns.TIME.search(title)]
    each = [column for _, column in table.columns.items()]
    stamps = [i for i, column in enumerate(each) if columns.is_stamp(column)]
    # Whole numbers that rise are a counter, whatever their step.
    return stamps or [i for i, c in enumerate(each) if columns.is_clock(c) and (c % 1).any()]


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


def _by_owner(
    frame: pd.DataFrame, named: dict[str, int | None], path: Path
) -> list[tuple[dict[str, str], pd.DataFrame]]:
    """One file may hold several subjects, sessions or runs."""
    columns = {
        kind: frame.iloc[:, i].ffill().bfill()
        for kind, words in _OWNERS.items()
        for i, title in enumerate(frame)
        if re.fullmatch(rf"({words})[\W_]?(id)?", title.lower())
    }
    columns = {kind: column for kind, column in columns.items() if column.nunique() > 1}
    columns |= {
        kind: frame.iloc[:, i].ffill().bfill() for kind, i in named.items() if i is not None
    }
    if not columns:
        return [({}, frame)]
    keys = [column.map({v: as_text(v) for v in column.unique()}) for column in columns.values()]
    parts = [
        (dict(zip(columns, k, strict=True)), part) for k, part in frame.groupby(keys, sort=False)
    ]
    for owner, part in parts:
        if len(part) < 3:
            who = ", ".join(f"{kind} '{name}'" for kind, name in owner.items())
            raise UserError(
                f"{path}, line {part.index[0]}: {who} has only {len(part)} row(s). Check its "
                "spelling, or remove it."
            )
    return parts


def _divide(
    content: Content,
    times: pd.DataFrame,
    labels: np.ndarray | None,
    numbers: pd.Series | None,
    config: Files,
) -> None:
    """Into cut trials, or else by markers along a continuous signal."""
    time = _add_rate(content, times, config)
    sfreq = content.rate(config)
    changes = np.flatnonzero(np.diff([0] if numbers is None else pd.factorize(numbers)[0])) + 1
    # OpenViBE numbers its buffers, which are shorter than any trial, in a column `Epoch`.
    numbered = changes.tolist() if len(times) / (len(changes) + 1) > 0.5 * sfreq else []
    starts = numbered if time is None else _restarts(time, list(changes), labels, sfreq)
    trials = [slice(a, b) for a, b in pairwise([0, *starts, len(times)])]
    held = [Counter[str]() for _ in trials]
    for text, rows in stretches(labels, starts) if labels is not None and starts else ():
        held[bisect(starts, rows.start)][text] += (rows.stop - rows.start) * bool(text)
    if not starts or any(max(each.values(), default=0) < 0.95 * each.total() for each in held):
        _add_gaps(content, times, time, sfreq)
        if labels is not None:
            content.markers = column_markers(labels, sfreq, numbered)
        return
    stamps, content.clock = content.clock, None
    firsts = [0 if stamps is None else clock.first_sample(stamps[trial]) for trial in trials]
    if max(firsts) > config.tmin * sfreq + 0.5 and max(firsts) > 0:
        content.notes.append("its times start after data.tmin, so they count from the first row.")
        firsts = [0] * len(trials)
    ragged.stack([content.signal[:, trial] for trial in trials], firsts, content, config)
    content.markers = [] if labels is None else [Marker(each.most_common()[0][0]) for each in held]
    if mixed := [number for number, each in enumerate(held, 1) if len(+each) > 1]:
        content.notes.append(f"a few rows of trial {listing(mixed, 5)} have another label.")
    by = "trial" if time is None else "time"
    content.notes.append(f"holds {len(trials)} trials, by its {by} column.")


def _restarts(
    time: np.ndarray, numbered: list[int], labels: np.ndarray | None, sfreq: float
) -> list[int]:
    """The rows at which time starts again for a new trial, and not because a clock wraps."""
    rows = (np.flatnonzero(np.diff(time) < -np.ptp(time) / 4) + 1).tolist()
    are_alike = len(rows) > 2 and np.ptp(time[[0, *rows]]) < 0.5 / sfreq
    return rows if set(rows) <= set(numbered) or (are_alike and labels is not None) else []


def _add_rate(content: Content, times: pd.DataFrame, config: Files) -> np.ndarray | None:
    """Returns the seconds of the first column that is a clock."""
    for name, column in times.items():
        time = clock.seconds(column)
        if time is None or not (measured := clock.rate(time)):
            continue
        sfreq = content.sfreq or config.sfreq or measured
        if not (content.sfreq or config.sfreq):
            content.rate_is_measured = True
            content.notes.append(f"the rate, {measured:g} Hz, is measured from the column {name}.")
        elif abs(measured / sfreq - 1) > 0.02:
            content.notes.append(
                f"is read at {sfreq:g} Hz, but its column {name} gives {measured:g} Hz. Check "
                "data.sfreq; data.resample changes the rate."
            )
        content.sfreq, content.clock = sfreq, clock.stamps(column)
        return time
    return None


def _add_gaps(content: Content, times: pd.DataFrame, time: np.ndarray | None, sfreq: float) -> None:
    counters = [column.to_numpy(float) for _, column in times.items() if column.dtype.kind in "fiu"]
    skips = clock.skips(next(iter(counters), np.empty(0)) if time is None else time)
    if time is not None:
        gaps = np.flatnonzero(abs(np.diff(time)) > clock.GAP_SECONDS) + 1
        content.gaps, skips = (gaps / sfreq).tolist(), np.union1d(skips, gaps)
    if len(skips):
        content.notes.append(f"the time column jumps at line {listing(times.index[skips], 5)}.")


def _date_events(content: Content, frame: pd.DataFrame) -> None:
    """OpenViBE may write an event in another row than that of its date."""
    assert content.clock is not None and content.sfreq
    dates = [
        (row, float(date))
        for row in np.flatnonzero(frame["Event Date"].notna())
        for date in str(frame["Event Date"].iloc[row]).replace(",", ".").split(":")
    ]
    if [row for row, _ in dates] == [round(m.onset * content.sfreq) for m in content.markers]:
        for index, (row, date) in enumerate(dates):
            if abs(late := date - content.clock[row]) * content.sfreq > 1:
                marker = content.markers[index]
                content.markers[index] = marker._replace(onset=marker.onset + late)
