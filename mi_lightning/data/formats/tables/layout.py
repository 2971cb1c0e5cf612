"""This module builds recordings, continuous or cut into trials, from a parsed table."""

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
    UnusedNote,
    as_text,
    column_markers,
    constant_spans,
    microvolts_in,
)
from mi_lightning.data.formats.electrodes import sort_channels
from mi_lightning.data.formats.tables import columns
from mi_lightning.data.formats.tables.delimited import Table
from mi_lightning.data.formats.tables.reshaping import to_one_row_per_sample
from mi_lightning.errors import UserError, format_list

_MIN_ROWS = 32
_MAX_DAMAGED_SHARE = 0.01
_MIN_LABEL_SHARE = 0.95  # In a cut trial, one label must cover this share of the labelled rows.
_ID_TITLES = {"subject": "subject|participant|patient", "session": "session", "run": "run"}
_TRIAL_TITLE = r"(trial|epoch|segment|repetition)s?(id|idx|index|no|nr|num|number)?"
_TABLE_KEYS = {"axes", *(f"variables.{role}" for role in ("signal", "time", "trial", *_ID_TITLES))}
_RATE_IN_PREAMBLE = re.compile(
    r"(?:sampl\w{0,9} ?(?:rate|freq\w{0,9})|\b(?:sfreq|srate|fs|sampling(?=:))\b|^time(?=:\d+hz))"
    r"[^\d\n]{0,12}(\d+(?:\.\d+)?)",
    re.IGNORECASE,
)
_UNIT_IN_PREAMBLE = re.compile(r"(?i)(?:\bunits?\W+|\bdata in )(\w*v(?:olts?)?)\b")


def contents_from_table(table: Table, path: Path, config: Files) -> list[Content]:
    """Build the recordings that a table holds.

    Args:
        table: The parsed table, in any supported layout.
        path: The file's name, for messages.
        config: The data settings, which may name columns and describe the layout.

    Returns:
        A recording for each subject, session and run in the table.

    Raises:
        NotARecording: If the table is too short, or has no EEG column.
    """
    table = to_one_row_per_sample(table, path, config)
    titles, n_rows = list(table.frame), len(table.frame)
    if n_rows + len(table.damaged_lines) < _MIN_ROWS:
        raise NotARecording(f"{path} has only {n_rows} rows of numbers, too few for a signal.")
    if _has_default_pandas_header(table.frame):
        table.has_header = False

    label, notes = columns.find_label_column(table, path, config)
    trial = _find_trial_column(table, path, config)
    times = columns.find_time_columns(table, path, config)
    id_columns = {role: columns.column_for_role(table, role, path, config) for role in _ID_TITLES}
    taken = {label, trial, *times, *id_columns.values()}
    signals = columns.find_signal_columns(table, taken, path, config)
    channels = [columns.name_and_unit(titles[index])[0] for index in signals]
    eeg = [signals[row] for row in sort_channels(channels, None, config.channels)[0]]
    if not eeg:
        raise NotARecording(f"{path} has no EEG among its columns: {format_list(titles, 12)}.")
    frame = _drop_damaged_rows(table, eeg, label, path)
    frame = _drop_event_rows(frame, eeg, label, table.notes)
    notes += _notes_on_columns(table, signals, taken)

    stated_rate = _RATE_IN_PREAMBLE.search(table.preamble)
    contents = []
    for ids, rows in _split_rows_by_ids(frame, id_columns, path):
        content = Content(
            signal=rows.iloc[:, signals].to_numpy(float).T,
            channels=list(channels) if table.has_header else None,
            microvolts=_stated_units(table, signals),
            sfreq=float(stated_rate[1]) if stated_rate else None,
            ids=ids,
            signal_columns=() if table.has_header else tuple(index + 1 for index in signals),
            used_keys=set(_TABLE_KEYS),
            notes=table.notes + notes,
        )
        labels = None if label is None else rows.iloc[:, label].to_numpy()
        trial_numbers = None if trial is None else rows.iloc[:, trial]
        _add_trials_or_markers(content, rows.iloc[:, times], labels, trial_numbers, config)
        if content.signal.ndim == 2 and "Event Date" in titles and content.timestamps is not None:
            _apply_openvibe_event_dates(content, rows)
        contents.append(content)
    return contents


def _has_default_pandas_header(frame: pd.DataFrame) -> bool:
    """Return whether pandas only numbered the columns of a device's array, including its clock."""
    numbered = [index for index, title in enumerate(frame) if title.isdigit()]
    if len(numbered) < frame.shape[1] - 1:
        return False
    return any(columns.is_increasing(frame.iloc[:, index]) for index in numbered)


def _find_trial_column(table: Table, path: Path, config: Files) -> int | None:
    """Return the index of the column that numbers the trials, if there is one."""
    requested = columns.column_for_role(table, "trial", path, config)
    if requested is not None:
        return requested
    return next(iter(columns.columns_titled(table, _TRIAL_TITLE)), None)


def _notes_on_columns(table: Table, signals: list[int], taken: set[int | None]) -> list[str]:
    """Return a note on the unused columns or, with no header, on those taken as channels."""
    titles = list(table.frame)
    if table.has_header:
        used = taken | set(signals)
        unused = [title for index, title in enumerate(titles) if title and index not in used]
        if unused:
            return [UnusedNote(f"these columns are not used: {format_list(unused, 12)}.")]
    elif len(signals) < len(titles) or not table.notes:
        numbers = format_list(index + 1 for index in signals)
        return [
            f"the table has no header. Columns {numbers} are taken to be channels. To choose "
            "others, set data.variables.signal."
        ]
    return []


def _stated_units(table: Table, signals: list[int]) -> list[float]:
    """Return the microvolts in each signal column's unit, from its title or the preamble."""
    match = _UNIT_IN_PREAMBLE.search(table.preamble)
    default = microvolts_in(match[1]) if match else np.nan
    in_titles = [columns.name_and_unit(table.frame.columns[index])[1] for index in signals]
    return [default if np.isnan(microvolts) else microvolts for microvolts in in_titles]


def _drop_damaged_rows(table: Table, eeg: list[int], label: int | None, path: Path) -> pd.DataFrame:
    """Return the rows whose EEG and label are readable, or raise an error if too many are not."""
    frame = table.frame
    needed = eeg if label is None else [*eeg, label]
    is_unreadable = table.is_unreadable.iloc[:, needed].any(axis=1)
    damaged = sorted([*table.damaged_lines, *frame.index[is_unreadable]])
    if len(damaged) > max(_MAX_DAMAGED_SHARE * len(frame), 2):
        raise UserError(
            f"{path} has {len(damaged)} damaged rows, at line {format_list(damaged, 8)}. Their "
            "cells are missing, extra or not numbers. Correct those rows, or leave the file out "
            "with data.pattern."
        )
    if damaged:
        table.notes.append(
            f"dropped {len(damaged)} damaged row(s), at line {format_list(damaged, 20)}."
        )
    return frame[~is_unreadable]


def _drop_event_rows(
    frame: pd.DataFrame, eeg: list[int], label: int | None, notes: list[str]
) -> pd.DataFrame:
    """Remove the rows that hold an event but no samples, and move each label to the next row.

    Some recorders give every event a row of its own. `notes` gets a note on those rows, and one on
    any other rows with missing samples.
    """
    is_missing = frame.iloc[:, eeg].isna()
    has_text = frame.select_dtypes(exclude="number").notna().any(axis=1)
    is_event = is_missing.all(axis=1) & has_text
    if label is not None:
        labels = frame.iloc[:, label]
        # A row that shares its label with a neighbour is a lost sample inside a trial.
        differs_from_neighbours = (labels != labels.shift()) & (labels != labels.shift(-1))
        is_event &= labels.isna() | differs_from_neighbours
        moved = labels.where(is_event).shift()
        frame.isetitem(label, moved.where(moved.notna(), labels))
    if is_event.any():
        lines = format_list(frame.index[is_event], 3)
        notes.append(f"{is_event.sum()} row(s) hold text but no samples, at line {lines}.")
    has_holes = is_missing.any(axis=1) & ~is_event
    if has_holes.any():
        notes.append(
            f"there are empty or NaN cells at line {format_list(frame.index[has_holes], 5)}."
        )
    return frame[~is_event]


def _split_rows_by_ids(
    frame: pd.DataFrame, requested: dict[str, int | None], path: Path
) -> list[tuple[dict[str, str], pd.DataFrame]]:
    """Split a table by subject, session and run, and return each part's identifiers and rows.

    `requested` has the column that the user named for each of the three, or None. A column that is
    only recognised by its title is ignored if it has just one value.
    """
    id_columns = {}
    for role, words in _ID_TITLES.items():
        for index, title in enumerate(frame):
            if re.fullmatch(rf"({words})[\W_]?(id)?", title.lower()):
                id_columns[role] = frame.iloc[:, index].ffill().bfill()
    id_columns = {role: column for role, column in id_columns.items() if column.nunique() > 1}
    for role, requested_index in requested.items():
        if requested_index is not None:
            id_columns[role] = frame.iloc[:, requested_index].ffill().bfill()
    if not id_columns:
        return [({}, frame)]

    keys = [column.map({v: as_text(v) for v in column.unique()}) for column in id_columns.values()]
    parts = []
    for key, rows in frame.groupby(keys, sort=False):
        ids = dict(zip(id_columns, key, strict=True))
        if len(rows) < 3:
            description = ", ".join(f"{role} '{name}'" for role, name in ids.items())
            raise UserError(
                f"{path}, line {rows.index[0]}: {description} has only {len(rows)} row(s). Check "
                "its spelling, or remove it."
            )
        parts.append((ids, rows))
    return parts


def _add_trials_or_markers(
    content: Content,
    time_columns: pd.DataFrame,
    labels: np.ndarray | None,
    trial_numbers: pd.Series | None,
    config: Files,
) -> None:
    """Cut the signal into trials if the rows are trials with one label each, or else add markers.

    A new trial starts where the time starts again. In a table with no clock, it starts where the
    trial number changes. `labels` and `trial_numbers` have a value for each row, if they exist.
    """
    seconds = _add_rate_and_timestamps(content, time_columns, config)
    sfreq, n_rows = content.effective_sfreq(config), len(time_columns)
    number_changes = []
    if trial_numbers is not None:
        number_changes = (np.flatnonzero(np.diff(pd.factorize(trial_numbers)[0])) + 1).tolist()
    # OpenViBE has a column `Epoch` that numbers its buffers, which are shorter than any trial.
    are_long_enough = n_rows / (len(number_changes) + 1) > 0.5 * sfreq
    numbered_starts = number_changes if are_long_enough else []
    if seconds is None:
        starts = numbered_starts
    else:
        starts = _rows_where_time_restarts(seconds, number_changes, labels is not None, sfreq)

    label_counts = _count_labels_per_trial(labels, starts)
    has_mixed_trial = any(
        max(counts.values(), default=0) < _MIN_LABEL_SHARE * counts.total()
        for counts in label_counts
    )
    if not starts or has_mixed_trial:
        _add_gaps(content, time_columns, seconds, sfreq)
        if labels is not None:
            content.markers = column_markers(labels, sfreq, numbered_starts)
        return

    _cut_into_trials(content, starts, config)
    if labels is not None:
        content.markers = [Marker(counts.most_common()[0][0]) for counts in label_counts]
    impure = [
        number
        for number, counts in enumerate(label_counts, 1)
        if sum(count > 0 for count in counts.values()) > 1
    ]
    if impure:
        content.notes.append(
            f"a few rows of trial {format_list(impure, 5)} have another label. Each trial gets its "
            "most common label."
        )
    column = "trial" if seconds is None else "time"
    content.notes.append(f"the table holds {len(starts) + 1} trials, by its {column} column.")


def _count_labels_per_trial(labels: np.ndarray | None, starts: list[int]) -> list[Counter[str]]:
    """Count the rows of each label in each trial. The empty label always counts as 0 rows.

    `starts` has the first row of every trial except the first.
    """
    counts = [Counter[str]() for _ in range(len(starts) + 1)]
    if labels is not None and starts:
        for text, rows in constant_spans(labels, starts):
            counts[bisect(starts, rows.start)][text] += rows.stop - rows.start if text else 0
    return counts


def _cut_into_trials(content: Content, starts: list[int], config: Files) -> None:
    """Cut the continuous signal at the rows `starts`, and align the trials by their time stamps."""
    trials = [slice(*edges) for edges in pairwise([0, *starts, content.signal.shape[-1]])]
    timestamps, content.timestamps = content.timestamps, None
    offsets: list[float] = [0] * len(trials)
    if timestamps is not None:
        stated = [clock.trial_start_in_samples(timestamps[trial]) for trial in trials]
        if max(stated) > max(config.tmin * content.effective_sfreq(config) + 0.5, 0):
            content.notes.append(
                "the trials' times start after data.tmin, so time is counted from each trial's "
                "first row instead."
            )
        else:
            offsets = stated
    ragged.stack([content.signal[:, trial] for trial in trials], offsets, content, config)


def _rows_where_time_restarts(
    seconds: np.ndarray, number_changes: list[int], has_labels: bool, sfreq: float
) -> list[int]:
    """Return the rows at which time starts again for a new trial, or [] if a clock only wraps.

    The restarts mean trials if the trial number changes at each of them. They also do if there are
    labels, and time goes back to the same value at least three times.
    """
    rows = (np.flatnonzero(np.diff(seconds) < -np.ptp(seconds) / 4) + 1).tolist()
    restart_alike = len(rows) > 2 and np.ptp(seconds[[0, *rows]]) < 0.5 / sfreq
    if set(rows) <= set(number_changes) or (restart_alike and has_labels):
        return rows
    return []


def _add_rate_and_timestamps(
    content: Content, time_columns: pd.DataFrame, config: Files
) -> np.ndarray | None:
    """Set the rate and the time stamps from the first column that is a usable clock.

    Returns:
        That column in seconds from its first row, or None if no column is usable.
    """
    for name, column in time_columns.items():
        seconds = clock.elapsed_seconds(column)
        measured = None if seconds is None else clock.estimate_rate(seconds)
        if not measured:
            continue
        stated = content.sfreq or config.sfreq
        if not stated:
            content.rate_is_measured = True
            content.notes.append(f"the rate, {measured:g} Hz, is measured from the column {name}.")
        elif abs(measured / stated - 1) > 0.02:
            content.notes.append(
                f"the file is read at {stated:g} Hz, but its column {name} gives {measured:g} Hz. "
                "Check data.sfreq. To change the rate, set data.resample instead."
            )
        content.sfreq, content.timestamps = stated or measured, clock.timestamps(column)
        return seconds
    return None


def _add_gaps(
    content: Content, time_columns: pd.DataFrame, seconds: np.ndarray | None, sfreq: float
) -> None:
    """Record the gaps in the clock `seconds`, and note every jump in it or in a row counter."""
    if seconds is None:
        counters = [column for _, column in time_columns.items() if column.dtype.kind in "fiu"]
        jumps = clock.find_jumps(counters[0].to_numpy(float) if counters else np.empty(0))
    else:
        gaps = np.flatnonzero(abs(np.diff(seconds)) > clock.GAP_SECONDS) + 1
        content.gaps = (gaps / sfreq).tolist()
        jumps = np.union1d(clock.find_jumps(seconds), gaps)
    if len(jumps):
        lines = format_list(time_columns.index[jumps], 5)
        content.notes.append(f"the time column jumps at line {lines}.")


def _apply_openvibe_event_dates(content: Content, frame: pd.DataFrame) -> None:
    """Move each marker to the time in `Event Date`. OpenViBE may write an event in another row."""
    assert content.timestamps is not None and content.sfreq
    rows, dates = [], []
    for row in np.flatnonzero(frame["Event Date"].notna()):
        for date in str(frame["Event Date"].iloc[row]).replace(",", ".").split(":"):
            rows.append(row)
            dates.append(float(date))
    if rows != [round(marker.onset * content.sfreq) for marker in content.markers]:
        return
    for index, marker in enumerate(content.markers):
        shift = dates[index] - content.timestamps[rows[index]]
        if abs(shift) * content.sfreq > 1:
            content.markers[index] = marker._replace(onset=marker.onset + shift)
