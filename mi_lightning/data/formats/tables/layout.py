"""This module builds EEG recordings, continuous or cut into trials, from a table such as a CSV."""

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
    NoteOnUnusedData,
    as_text,
    column_markers,
    constant_spans,
    microvolts_in,
)
from mi_lightning.data.formats.electrodes import find_eeg_and_eog
from mi_lightning.data.formats.tables import columns
from mi_lightning.data.formats.tables.delimited import Table
from mi_lightning.data.formats.tables.reshaping import to_one_row_per_sample
from mi_lightning.errors import UserError, format_list

_MIN_ROWS = 32
_MAX_DAMAGED_SHARE = 0.01
_MIN_LABEL_SHARE = 0.95  # In a cut trial, one label must cover this share of the labelled rows.
_ID_TITLES = {"subject": "subject|participant|patient", "session": "session", "run": "run"}
_TRIAL_TITLE = r"(trial|epoch|segment|repetition)s?(id|idx|index|no|nr|num|number)?"
_SETTINGS_FOR_TABLES = {
    "axes",
    *(f"variables.{role}" for role in ("signal", "time", "trial", *_ID_TITLES)),
}
_RATE_IN_PREAMBLE = re.compile(
    r"(?:sampl\w{0,9} ?(?:rate|freq\w{0,9})|\b(?:sfreq|srate|fs|sampling(?=:))\b|^time(?=:\d+hz))"
    r"[^\d\n]{0,12}(\d+(?:\.\d+)?)",
    re.IGNORECASE,
)
_UNIT_IN_PREAMBLE = re.compile(r"(?i)(?:\bunits?\W+|\bdata in )(\w*v(?:olts?)?)\b")


def contents_from_table(table: Table, path: Path, config: Files) -> list[Content]:
    """Convert a parsed table to recordings, each as a `Content` object.

    Args:
        table: The parsed table, in any supported layout.
        path: The file's name, for messages.
        config: The data settings, which may choose columns and describe the layout.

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

    # Each column is identified by its index.
    label_column, notes = columns.find_label_column(table, path, config)
    trial_column = _find_trial_column(table, path, config)
    time_columns = columns.find_time_columns(table, path, config)
    id_columns = {role: columns.column_for_role(table, role, path, config) for role in _ID_TITLES}
    taken_columns = {label_column, trial_column, *time_columns, *id_columns.values()}
    signal_columns = columns.find_signal_columns(table, taken_columns, path, config)
    channels = [columns.name_and_unit(titles[index])[0] for index in signal_columns]
    eeg_channels, _ = find_eeg_and_eog(channels, types=None, requested=config.channels)
    eeg_columns = [signal_columns[channel] for channel in eeg_channels]
    if not eeg_columns:
        raise NotARecording(f"{path} has no EEG among its columns: {format_list(titles, 12)}.")
    frame = _drop_damaged_rows(table, eeg_columns, label_column, path)
    frame = _drop_event_rows(frame, eeg_columns, label_column, table.notes)
    notes += _notes_on_columns(table, signal_columns, taken_columns)

    stated_rate = _RATE_IN_PREAMBLE.search(table.preamble)
    contents = []
    for ids, rows in _split_rows_by_ids(frame, id_columns, path):
        content = Content(
            signal=rows.iloc[:, signal_columns].to_numpy(float).T,
            channels=list(channels) if table.has_header else None,
            microvolts=_factors_to_microvolts(table, signal_columns),
            sfreq=float(stated_rate[1]) if stated_rate else None,
            ids=ids,
            headerless_eeg_columns=() if table.has_header else tuple(i + 1 for i in signal_columns),
            # These settings apply to every table, so they are never reported as having no effect.
            used_settings=set(_SETTINGS_FOR_TABLES),
            notes=table.notes + notes,
        )
        labels = None if label_column is None else rows.iloc[:, label_column].to_numpy()
        trial_numbers = None if trial_column is None else rows.iloc[:, trial_column]
        _add_trials_or_markers(content, rows.iloc[:, time_columns], labels, trial_numbers, config)
        # The program OpenViBE writes each event's exact time in a column called "Event Date".
        if content.signal.ndim == 2 and "Event Date" in titles and content.timestamps is not None:
            _apply_openvibe_event_dates(content, rows)
        contents.append(content)
    return contents


def _has_default_pandas_header(frame: pd.DataFrame) -> bool:
    """Return whether the column titles are just numbers that pandas added, and not channel names.

    Titles such as 0, 1, 2 can be either. The sign of pandas is that a numbered column holds a clock
    or a counter, because nobody would give such a column a channel's name.
    """
    numbered = [index for index, title in enumerate(frame) if title.isdigit()]
    n_other_columns = frame.shape[1] - len(numbered)
    if n_other_columns > 1:  # One is allowed, such as the untitled index that pandas writes.
        return False
    # A clock or a counter increases steadily, which EEG never does.
    return any(columns.is_increasing(frame.iloc[:, index]) for index in numbered)


def _find_trial_column(table: Table, path: Path, config: Files) -> int | None:
    """Return the index of the column that numbers the trials, if there is one."""
    requested = columns.column_for_role(table, "trial", path, config)
    if requested is not None:
        return requested
    return next(iter(columns.columns_titled(table, _TRIAL_TITLE)), None)


def _notes_on_columns(table: Table, signals: list[int], taken: set[int | None]) -> list[str]:
    """Return a list with at most one note, which tells the user how the columns were used.

    For a table with a header, the note lists the unused columns. For a table without one, it lists
    the columns that are read as channels. `signals` contains the indices of the channels, and
    `taken` the indices of the columns with another role, such as labels.
    """
    titles = list(table.frame)
    if table.has_header:
        used = taken | set(signals)
        unused = [title for index, title in enumerate(titles) if title and index not in used]
        if unused:
            return [
                NoteOnUnusedData(
                    f"these columns are not used: {format_list(unused, 12)}. If one of them "
                    "contains the labels, set data.label_column to its title."
                )
            ]
    # If all columns are channels and the table already has a note, this note would add little.
    elif len(signals) < len(titles) or not table.notes:
        numbers = format_list(index + 1 for index in signals)
        return [
            f"the table has no header. Columns {numbers} are taken to be channels. To choose other "
            "columns, set a range, as in data.variables.signal=2-9."
        ]
    return []


def _factors_to_microvolts(table: Table, signals: list[int]) -> list[float]:
    """Return, for each column in `signals`, the factor that converts its values to microvolts.

    The factor is 1000 for mV, and NaN for an unknown unit.

    The unit comes from the column's title, as in `C3 (mV)`, or else from the text above the table.
    """
    match = _UNIT_IN_PREAMBLE.search(table.preamble)
    default = microvolts_in(match[1]) if match else np.nan
    in_titles = [columns.name_and_unit(table.frame.columns[index])[1] for index in signals]
    return [default if np.isnan(microvolts) else microvolts for microvolts in in_titles]


def _drop_damaged_rows(
    table: Table, eeg_columns: list[int], label_column: int | None, path: Path
) -> pd.DataFrame:
    """Return the rows whose EEG and label can be read, and add a note about the damaged rows.

    A `UserError` is raised if too many rows are damaged.
    """
    frame = table.frame
    needed = eeg_columns if label_column is None else [*eeg_columns, label_column]
    is_unreadable = table.is_unreadable.iloc[:, needed].any(axis=1)
    damaged = sorted([*table.damaged_lines, *frame.index[is_unreadable]])
    if len(damaged) > max(_MAX_DAMAGED_SHARE * len(frame), 2):
        raise UserError(
            f"{path} has {len(damaged)} damaged rows, at line {format_list(damaged, 8)}. These "
            "rows have too few cells, too many cells, or text in place of a number. Correct the "
            "rows, or set data.pattern so that it matches only the other files."
        )
    if damaged:
        table.notes.append(
            f"dropped {len(damaged)} damaged row(s), at line {format_list(damaged, 20)}. Such a "
            "row has too few cells, too many cells, or text in place of a number."
        )
    return frame[~is_unreadable]


def _drop_event_rows(
    frame: pd.DataFrame, eeg_columns: list[int], label_column: int | None, notes: list[str]
) -> pd.DataFrame:
    """Remove each row that contains an event but no EEG, and move its label to the next row.

    Some recording programs write every event in a separate row. A note about the removed rows is
    added to `notes`. A second note is added if other rows have missing EEG values.
    """
    is_missing = frame.iloc[:, eeg_columns].isna()
    has_text = frame.select_dtypes(exclude="number").notna().any(axis=1)
    is_event = is_missing.all(axis=1) & has_text
    if label_column is not None:
        labels = frame.iloc[:, label_column]
        # A labelled row without EEG is an event only if its label differs from both neighbours'.
        # Otherwise it is a lost sample inside a trial.
        differs_from_neighbours = (labels != labels.shift()) & (labels != labels.shift(-1))
        is_event &= labels.isna() | differs_from_neighbours
        event_labels = labels.where(is_event)  # All other rows get NaN.
        moved_down = event_labels.shift(1)
        # A row below an event takes the event's label. Every other row keeps its own.
        new_labels = moved_down.where(moved_down.notna(), other=labels)
        frame.isetitem(label_column, new_labels)
    if is_event.any():
        lines = format_list(frame.index[is_event], 3)
        notes.append(
            f"{is_event.sum()} row(s) contain text but no EEG, at line {lines}. These rows are not "
            "counted as samples, and any label in them is moved to the next row."
        )
    has_missing_eeg = is_missing.any(axis=1) & ~is_event
    if has_missing_eeg.any():
        notes.append(
            "there are empty or NaN cells in the EEG at line "
            f"{format_list(frame.index[has_missing_eeg], 5)}. A trial with missing samples is not "
            "used."
        )
    return frame[~is_event]


def _split_rows_by_ids(
    frame: pd.DataFrame, requested: dict[str, int | None], path: Path
) -> list[tuple[dict[str, str], pd.DataFrame]]:
    """Split a table by subject, session and run, and return each part's identifiers and rows.

    `requested` maps "subject", "session" and "run" to the index of the column that the user chose,
    or to None. Where it is None, a column with a title such as `subject` is used, unless all its
    rows have the same value.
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
                f"{path}, line {rows.index[0]}: {description} has only {len(rows)} row(s), which "
                "is too few for a recording. The subject, session or run in that line may be "
                "mistyped. Correct it, or remove those rows."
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
    """Cut `content.signal` into trials, or keep it continuous and add markers.

    The signal is cut if the table consists of trials that each have one label. A new trial starts
    where the time column starts again. In a table with no usable time column, a new trial starts
    where the trial number changes. `labels` and `trial_numbers` have a value for each row, or are
    None.
    """
    seconds = _add_rate_and_timestamps(content, time_columns, config)
    sfreq, n_rows = content.effective_sfreq(config), len(time_columns)
    trial_number_changes = _rows_where_value_changes(trial_numbers)
    # A real trial lasts more than half a second on average. Shorter numbered blocks are no trials.
    # For example, the column `Epoch` of the program OpenViBE only numbers short blocks of samples.
    mean_rows_per_number = n_rows / (len(trial_number_changes) + 1)
    numbers_mark_real_trials = mean_rows_per_number > 0.5 * sfreq
    # `starts` lists the first row of every trial except the first trial.
    if seconds is not None:
        has_labels = labels is not None
        starts = _rows_where_time_restarts(seconds, trial_number_changes, has_labels, sfreq)
    elif numbers_mark_real_trials:
        starts = trial_number_changes
    else:
        starts = []

    label_counts = _count_labels_per_trial(labels, starts)
    has_mixed_trial = any(
        max(counts.values(), default=0) < _MIN_LABEL_SHARE * counts.total()
        for counts in label_counts
    )
    if not starts or has_mixed_trial:
        _add_gaps(content, time_columns, seconds, sfreq)
        if labels is not None:
            # A new trial number starts a new marker, even if the label stays the same.
            breaks = trial_number_changes if numbers_mark_real_trials else []
            content.markers = column_markers(labels, sfreq, breaks)
        return

    _cut_into_trials(content, starts, config)
    if labels is not None:
        content.markers = [Marker(counts.most_common()[0][0]) for counts in label_counts]
    trials_with_other_labels = [
        number
        for number, counts in enumerate(label_counts, 1)
        if sum(count > 0 for count in counts.values()) > 1
    ]
    if trials_with_other_labels:
        content.notes.append(
            f"in trial {format_list(trials_with_other_labels, 5)}, a few rows have a different "
            "label from the rest. Each trial gets the label that most of its rows have."
        )
    column = "trial" if seconds is None else "time"
    content.notes.append(
        f"the table is split into {len(starts) + 1} trials, according to its {column} column."
    )


def _rows_where_value_changes(column: pd.Series | None) -> list[int]:
    """Return the rows whose value differs from the row above, or [] if there is no column."""
    if column is None:
        return []
    codes, _ = pd.factorize(column)  # Equal values, including text, get the same integer.
    return (np.flatnonzero(np.diff(codes)) + 1).tolist()


def _count_labels_per_trial(labels: np.ndarray | None, starts: list[int]) -> list[Counter[str]]:
    """Return, for each trial, the number of rows with each label.

    `starts` lists the first row of every trial except the first trial. If it is empty, the table is
    continuous and has no trials, so nothing is counted.
    """
    counts = [Counter[str]() for _ in range(len(starts) + 1)]
    if labels is not None and starts:
        for label, rows in constant_spans(labels, starts):
            trial = bisect(starts, rows.start)
            # Rows with no label are counted as 0, so that they never outnumber a real label.
            n_rows = rows.stop - rows.start if label else 0
            counts[trial][label] += n_rows
    return counts


def _cut_into_trials(content: Content, starts: list[int], config: Files) -> None:
    """Cut the continuous `content.signal` into a (trial, channel, time) array.

    `starts` lists the first row of every trial except the first trial. The trials are aligned on
    their cues. A trial's cue is where its time column is 0. If the table has no usable time column,
    each trial's first row is taken as its cue.
    """
    trials = [slice(*edges) for edges in pairwise([0, *starts, content.signal.shape[-1]])]
    timestamps, content.timestamps = content.timestamps, None
    # An offset is the time of a trial's first row, in samples. -50 means 50 samples before the cue.
    offsets: list[float] = [0] * len(trials)
    if timestamps is not None:
        stated_offsets = [clock.trial_start_in_samples(timestamps[trial]) for trial in trials]
        latest_offset = max(stated_offsets)
        # If a trial's times start later than both 0 and `data.tmin` (the start that the user
        # wants), then their 0 is probably not the cue. It may be the start of the session.
        sfreq = content.effective_sfreq(config)
        tmin_sample = config.tmin * sfreq
        starts_after_cue = latest_offset > 0
        starts_after_tmin = latest_offset > tmin_sample + 0.5  # Half a sample allows for rounding.
        if starts_after_cue and starts_after_tmin:
            latest_start_seconds = latest_offset / sfreq
            content.notes.append(
                "the cue is assumed to be at the first row of each trial. Normally the cue is "
                "where the time column is 0. But one trial's times only start at "
                f"{latest_start_seconds:g} s, so that trial would lack the start that data.tmin "
                f"asks for ({config.tmin:g} s). If 0 in the time column really is the cue, set "
                f"data.tmin to {latest_start_seconds:g} or later."
            )
        else:
            offsets = stated_offsets
    signals = [content.signal[:, trial] for trial in trials]
    ragged.align_and_stack(signals, offsets, content, config)


def _rows_where_time_restarts(
    seconds: np.ndarray, rows_with_new_number: list[int], has_labels: bool, sfreq: float
) -> list[int]:
    """Return the rows at which a new trial starts because the time column jumps back.

    The jumps count as new trials in two cases:

    - The trial number changes at every jump. `rows_with_new_number` lists where it changes.
    - The table has labels, and the time returns to its first value at least three times.

    Otherwise the result is [], because a clock also jumps back when it overflows.
    """
    # A restart goes back by over a quarter of the column's range. Smaller steps back are jitter.
    min_jump_seconds = np.ptp(seconds) / 4
    rows = (np.flatnonzero(np.diff(seconds) < -min_jump_seconds) + 1).tolist()
    start_times = seconds[[0, *rows]]
    half_sample = 0.5 / sfreq
    restarts_at_same_time = len(rows) >= 3 and np.ptp(start_times) < half_sample
    if set(rows) <= set(rows_with_new_number) or (restarts_at_same_time and has_labels):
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
            content.notes.append(
                f"the sampling rate, {measured:g} Hz, is measured from the column {name}. If that "
                "rate is wrong, set data.sfreq."
            )
        elif abs(measured / stated - 1) > 0.02:
            content.notes.append(
                f"the file is read at {stated:g} Hz, but the times in its column {name} show "
                f"{measured:g} Hz. Check that data.sfreq, if you set it, is the rate of the "
                "recording. To convert the signal to another rate, use data.resample."
            )
        content.sfreq, content.timestamps = stated or measured, clock.timestamps(column)
        return seconds
    return None


def _add_gaps(
    content: Content, time_columns: pd.DataFrame, seconds: np.ndarray | None, sfreq: float
) -> None:
    """Find irregular steps in the time column, and add a note about them.

    Any irregular step is called a jump. A jump longer than `clock.GAP_SECONDS` is a gap, and is
    also stored in `content.gaps`, so that trials which cross it can be dropped.

    `seconds` is the time of each row, or None if the table has no usable clock. In that case the
    first numeric time column is treated as a row counter, and its jumps are only noted.
    """
    if seconds is None:
        counters = [column for _, column in time_columns.items() if column.dtype.kind in "fiu"]
        jumps = clock.find_jumps(counters[0].to_numpy(float) if counters else np.empty(0))
    else:
        gaps = np.flatnonzero(abs(np.diff(seconds)) > clock.GAP_SECONDS) + 1
        content.gaps = (gaps / sfreq).tolist()
        jumps = np.union1d(clock.find_jumps(seconds), gaps)
    if len(jumps):
        lines = format_list(time_columns.index[jumps], 5)
        content.notes.append(
            f"the time column jumps at line {lines}. Check whether samples were lost there."
        )


def _apply_openvibe_event_dates(content: Content, frame: pd.DataFrame) -> None:
    """Move each marker to the exact time in OpenViBE's column `Event Date`.

    OpenViBE may write an event in a row whose own time differs from the event's time. Nothing is
    moved unless the dates and the markers are in the same rows.
    """
    assert content.timestamps is not None and content.sfreq
    rows, dates = [], []
    for row in np.flatnonzero(frame["Event Date"].notna()):
        # A "date" is a time in seconds, perhaps with a decimal comma. Colons separate the times of
        # several events in one row, as in `1.5:1.52`.
        for date in str(frame["Event Date"].iloc[row]).replace(",", ".").split(":"):
            rows.append(row)
            dates.append(float(date))
    if rows != [round(marker.onset * content.sfreq) for marker in content.markers]:
        return
    for index, marker in enumerate(content.markers):
        shift = dates[index] - content.timestamps[rows[index]]
        if abs(shift) * content.sfreq > 1:
            content.markers[index] = marker._replace(onset=marker.onset + shift)
