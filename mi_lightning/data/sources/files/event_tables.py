"""This module reads the tables that come with a recording, and turns their events into markers."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from mi_lightning.config.data import Files
from mi_lightning.data.formats import clock, format_of, reader_for
from mi_lightning.data.formats.content import (
    MAX_PULSE_SECONDS,
    Content,
    Marker,
    SettingMismatchError,
    as_text,
    column_markers,
    key_for_role,
)
from mi_lightning.data.formats.onsets import onsets_in_seconds
from mi_lightning.data.formats.tables.delimited import parse_records, read_text_lines
from mi_lightning.errors import UserError, format_list, suggestion

_MNE_COLUMNS = ["start", "other", "label"]  # `read_rows` gives these names to MNE's three columns.
# In both of these lists, the likeliest name comes first.
_LABEL_COLUMNS = (
    "trial_type value label class marker event description condition type marker_value code "
    "event_id event_type event_code trigger stimulus identifier annotation name"
)
_ONSET_COLUMNS = (
    r"onset.*",
    r"latency.*",
    r"(start|begin).*",
    r"(event_?)?(time|sec|t$).*",
    r"(sample|pos|index|frame).*",
)
# This matches a number and one or two more cells, as BBCI and MNE write their events.
_EVENT_LINE = re.compile(
    r"[\d.e+]+(\s*(?P<separator>[,;\t ]))\s*[^,;\t ]+(?P<third_cell>\1\s*[^,;\t ]+)?"
)
_MIN_TRIALS_FOR_STAGES = 4


def read_rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """Read a table of events or labels that accompanies a recording, row by row.

    Args:
        path: A text file, a workbook or an `-eve.fif` file.

    Returns:
        Each row's line number, and its cells by lower-case column name. If a list of events has no
        header, its columns are named `start` and `label`, or `start`, `other` and `label`.
    """
    lines = read_lines(path)
    first_line = next((line.strip() for line in lines if line.strip()), "")
    # The table has no header if its first line is already an event, such as `1250, 0, left`.
    first_event = _EVENT_LINE.fullmatch(first_line)
    if first_event and _first_column_has_onsets(lines):
        has_three_columns = bool(first_event["third_cell"])
        column_names = _MNE_COLUMNS if has_three_columns else ["start", "label"]
        header = first_event["separator"].join(column_names)
        return parse_records([header, *lines], first_number=0)
    return parse_records(lines)


def _first_column_has_onsets(lines: list[str]) -> bool:
    """Return whether the first column looks like onsets: it increases, but not just as 1, 2, 3."""
    cells = [re.split(r"[,;\s]", line.strip())[0] for line in lines if line.strip()]
    numbers = pd.to_numeric(pd.Series(cells), errors="coerce")
    return bool(numbers.is_monotonic_increasing and (numbers.diff() > 1).any())


def read_lines(path: Path) -> list[str]:
    """Return the lines of the text file, workbook's first sheet or `-eve.fif` file at `path`."""
    if format_of(path) == "xlsx":
        return next(iter(reader_for(path).read_sheets(path).values()))
    if format_of(path) == "fif":
        return reader_for(path).event_lines(path)
    return read_text_lines(path)[0]


def is_table(path: Path) -> bool:
    """Return whether `read_lines` can read a file: text, a workbook or MNE's list of events.

    MNE saves such a list in the binary FIF format, under a name such as `a-eve.fif`.
    """
    return format_of(path) in ("text", "xlsx", "fif")


def is_event_table(path: Path, content: Content | None = None) -> bool:
    """Return whether a file is a table of timed events, and not only a list of labels.

    Args:
        path: A sidecar, which is an extra file that accompanies a recording. It must have at least
            two columns, and one of them must hold onsets.
        content: The sidecar's recording. If this is given, a table without onsets is also accepted,
            provided that it has one row for each sample.
    """
    rows = [row for _, row in read_rows(path)] if is_table(path) else []
    if not rows or len(rows[0]) < 2:
        return False
    has_row_per_sample = content is not None and len(rows) == content.signal.shape[-1]
    return bool(_likely_onset_columns(list(rows[0]))) or has_row_per_sample


def _likely_onset_columns(names: list[str]) -> list[str]:
    """Return the column names that suggest onsets, the likeliest first."""
    return [name for pattern in _ONSET_COLUMNS for name in names if re.fullmatch(pattern, name)]


def read_events(path: Path, content: Content, config: Files) -> list[Marker]:
    """Read the markers of a continuous recording from a table of events.

    Args:
        path: The table. It has a row for each event, or a row for each sample.
        content: The recording. It gets a note on anything that is inferred or left out.
        config: The data settings, in which the user may have chosen the onset and label columns.

    Returns:
        The markers. If several columns describe the events, a marker's text comes from the one
        that most likely has the class, such as `trial_type`. The other columns give its aliases
        (other names for the same marker).
    """
    row_by_line_number = dict(read_rows(path))
    if not row_by_line_number:
        return []
    table = pd.DataFrame(row_by_line_number.values(), index=list(row_by_line_number))
    table = table.map(as_text)
    if len(table) == content.signal.shape[-1]:
        return _markers_from_sample_rows(table, content.effective_sfreq(config))

    onset_column, label_columns = _find_event_columns(table, path, config)
    table = table[(table[label_columns] != "").any(axis=1)]
    has_no_onset = table[onset_column] == ""  # BIDS allows an onset of n/a.
    if has_no_onset.any() and not has_no_onset.all():
        labels = table.loc[has_no_onset, label_columns[0]]
        events = format_list((f"'{text}' in line {line}" for line, text in labels.items()), 5)
        content.notes.append(
            f"these events are left out, because {path.name} gives no onset (start time) for them: "
            f"{events}. To use them, add their onsets to that file."
        )
        table = table[~has_no_onset]
    onsets, durations = _event_times(table, onset_column, path, content, config)
    names = _marker_names(table[label_columns], set(config.markers))
    # Some tables have a row for each stage of a trial, such as the fixation, the cue and the task.
    # Each row then gets a stage name such as `left/cue`. Without stages, these names are empty.
    stage_names = _class_and_stage_names(table[label_columns], content, config)
    markers = []
    for (text, *aliases), onset, seconds, stage_name in zip(
        names, onsets.tolist(), durations.tolist(), stage_names, strict=True
    ):
        # A very short event only marks a moment, so it gets no duration.
        duration = seconds if seconds > MAX_PULSE_SECONDS else None
        markers.append(Marker(text, onset, duration, tuple(aliases), stage=stage_name))
    return markers


def _find_event_columns(table: pd.DataFrame, path: Path, config: Files) -> tuple[str, list[str]]:
    """Return the onset column's name, and the label columns' names with the likeliest first."""
    time_columns = _likely_onset_columns(list(table))
    onset_column = _choose_columns("onsets", time_columns[:1], table, path, config)[0]
    likely_labels = [name for name in _LABEL_COLUMNS.split() if name in table]
    if not likely_labels:  # Take the first column that is not about time.
        other_columns = [name for name in table if name not in [*time_columns, onset_column]]
        candidates = [name for name in other_columns if not re.match("dur|end|stop", name)]
        # A column without a title is the last choice, because pandas saves row numbers in one.
        titled_candidates = [name for name in candidates if name]
        likely_labels = (titled_candidates or candidates)[:1]
    label_columns = _choose_columns("labels", likely_labels, table, path, config)

    # A constant column goes last, unless `data.events` asks for its value. For example, where
    # `trial_type` is always `stimulus`, another column tells the classes apart.
    useful_columns, constant_columns = [], []
    for name in label_columns:
        has_requested_value = bool(set(config.markers) & set(table[name]))
        if table[name].nunique() > 1 or has_requested_value:
            useful_columns.append(name)
        else:
            constant_columns.append(name)
    return onset_column, useful_columns + constant_columns


def _event_times(
    table: pd.DataFrame, onset_column: str, path: Path, content: Content, config: Files
) -> tuple[np.ndarray, np.ndarray]:
    """Return each event's onset and duration in seconds. A missing duration is 0."""
    onsets = _parse_times(table[onset_column], path)
    if list(table) == _MNE_COLUMNS and 0 < content.first_sample <= onsets.min():
        onsets -= content.first_sample
        content.notes.append(
            f"the onsets in {path.name} are assumed to be MNE's sample numbers. These do not start "
            f"at 0: the recording's first sample has the number {content.first_sample}, so that "
            "number is subtracted from each onset. If MNE wrote the file, you do not need to do "
            "anything."
        )
    is_bids = path.name.endswith("_events.tsv") and onset_column == "onset" and "duration" in table
    if is_bids and not config.onset_unit:  # BIDS requires seconds.
        seconds = onsets
    else:
        # EEGLAB calls the column `latency`, and counts samples from 1.
        index_base = 1 if onset_column.startswith("latency") else 0
        seconds = onsets_in_seconds(onsets, onset_column, index_base, content, config, path)
    content.used_settings.add("variables.onsets")

    if "duration" not in table:
        return seconds, np.zeros(len(onsets))
    durations = _parse_times(table["duration"].replace("", "0"), path)
    # The durations have the same unit as the onsets. To find that unit, compare the onsets' range
    # before and after their conversion. The ratio is about 1 for seconds, and 1000 for ms.
    if len(onsets) > 1 and np.ptp(seconds):
        units_per_second = np.ptp(onsets) / np.ptp(seconds)
        is_already_in_seconds = 0.5 < units_per_second < 2  # The ratio need not be exactly 1.
        if not is_already_in_seconds:
            durations *= np.ptp(seconds) / np.ptp(onsets)
    return seconds, durations


def _marker_names(labels: pd.DataFrame, requested: set[str]) -> list[list[str]]:
    """Return, for each row of an event table, a list of names by which the user can select it.

    Usually the list is simply the row's filled cells. Its first name will decide the row's class.
    But suppose that the rows are (cue, left) and (cue, right), and that the user wants the classes
    `left` and `right`. The first name `cue` would not separate them. So the first cell is joined
    to the requested cell, and that name is put in front:

        [["cue/left", "cue", "left"], ["cue/right", "cue", "right"]]

    Args:
        labels: The table's label columns.
        requested: The markers that the user listed in `data.events`.
    """
    rows = [[cell for cell in row if cell] for row in labels.to_numpy().tolist()]
    joined_names = _join_requested_cells(rows, requested)
    ambiguous_cells = _ambiguous_first_cells(rows, joined_names)
    names = []
    for row, joined_name in zip(rows, joined_names, strict=True):
        first_cell = row[0]
        user_wrote_joined_name = joined_name != first_cell and joined_name in requested
        if first_cell in ambiguous_cells or user_wrote_joined_name:
            names.append([joined_name, *row])
        else:
            names.append(row)
    return names


def _ambiguous_first_cells(rows: list[list[str]], full_names: list[str]) -> set[str]:
    """Return the first filled cells of an event table's rows that several kinds of event share.

    `full_names` names each row's kind of event. For example, the rows (cue, left) and (cue, right)
    may have the names `cue/left` and `cue/right`. The result is then {"cue"}.
    """
    first_cell_by_kind = {name: row[0] for name, row in zip(full_names, rows, strict=True)}
    n_kinds_by_cell = Counter(first_cell_by_kind.values())
    return {cell for cell, n_kinds in n_kinds_by_cell.items() if n_kinds > 1}


def _join_requested_cells(rows: list[list[str]], requested: set[str]) -> list[str]:
    """Make a name for each row: its first cell, plus any later cells that the user requested.

    For example, the row ["cue", "left", "7"] gives "cue/left" if `requested` contains `left` or
    `cue/left`. If none of the other cells is requested, it gives "cue".
    """
    # If the user asks for `left` and some rows start with `left`, only those rows are meant. A row
    # such as (response, left) is then not joined.
    requested_later_cells = requested - {row[0] for row in rows}
    joined_names = []
    for first_cell, *later_cells in rows:
        chosen = {
            cell
            for cell in later_cells
            if cell in requested_later_cells or f"{first_cell}/{cell}" in requested
        }
        joined_names.append("/".join([first_cell, *sorted(chosen)]))
    return joined_names


def _class_and_stage_names(labels: pd.DataFrame, content: Content, config: Files) -> list[str]:
    """Name each row of an event table by its class and its stage of the trial, as in `left/cue`.

    This is for tables with several rows for each trial, such as (left, fixation), (left, cue),
    (left, task), (right, fixation) and so on. For any other table, every name is "".

    Args:
        labels: The table's label columns. Only the first two are used.
        content: The recording. It gets a note if `data.events` uses none of these names.
        config: The data settings.
    """
    no_names = [""] * len(labels)
    if labels.shape[1] < 2:
        return no_names
    first, second = labels.columns[:2]
    # Either of the two columns may be the class, so both orders are tried.
    for class_column, stage_column in ((first, second), (second, first)):
        has_class = labels[class_column] != ""
        trial_rows = labels[has_class]
        stages = _repeating_stages(trial_rows[class_column], trial_rows[stage_column])
        if not stages:
            continue
        names = (labels[first] + "/" + labels[second]).where(has_class, "")
        if not set(names) & set(config.markers):
            example_row = trial_rows.iloc[1]  # the second stage of the first trial
            first_cell, second_cell = example_row[first], example_row[second]
            content.notes.append(
                f"each trial seems to have {len(stages)} events, one for each of its stages. The "
                f"column '{stage_column}' names the stages: {format_list(stages, 6)}. To use only "
                "one stage, write each marker in data.events as the cells of the columns "
                f"'{first}' and '{second}', joined by a slash. For example, "
                f"'{first_cell}/{second_cell}' selects the rows in which '{first}' is {first_cell} "
                f"and '{second}' is {second_cell}."
            )
        return names.tolist()
    return no_names


def _repeating_stages(classes: pd.Series, stages: pd.Series) -> list[str]:
    """Return the stages of one trial, such as ["fixation", "cue", "task"], or [] if there are none.

    `stages` must repeat the same sequence for every trial, and `classes` must not change within a
    trial.
    """
    n_stages = stages.nunique()
    n_trials = len(stages) // max(n_stages, 1)
    if n_stages < 2 or n_trials < _MIN_TRIALS_FOR_STAGES or classes.nunique() < 2:
        return []
    class_grid = classes.to_numpy()[: n_trials * n_stages].reshape(n_trials, n_stages)
    stage_grid = stages.to_numpy()[: n_trials * n_stages].reshape(n_trials, n_stages)
    if (class_grid == class_grid[:, :1]).all() and (stage_grid == stage_grid[0]).all():
        return stage_grid[0].tolist()
    return []


def _markers_from_sample_rows(table: pd.DataFrame, sfreq: float) -> list[Marker]:
    """Make markers from a table with a row for each sample.

    If at least two columns contain only 0 and 1, each of those columns is one kind of event.
    Otherwise the last column contains the labels.
    """
    flag_columns = [name for name in table if set(table[name]) == {"0", "1"}]
    if len(flag_columns) < 2:
        return column_markers(table.iloc[:, -1].to_numpy(), sfreq)
    markers = []
    for name in flag_columns:
        spans = column_markers(table[name].to_numpy(), sfreq)
        markers += [span._replace(text=name) for span in spans if span.text == "1"]
    return markers


def _choose_columns(
    role: str, likely: list[str], table: pd.DataFrame, path: Path, config: Files
) -> list[str]:
    """Return the names of the columns to use for `role`, which is "onsets" or "labels".

    The column that the user chose is used if there is one, and otherwise the `likely` columns. A
    SettingMismatchError is raised if the chosen column is missing, or if there is no column to use.
    """
    requested = (config.variable_for(role) or "").casefold()
    if requested and requested in table:
        return [requested]
    if not requested and likely:
        return likely
    usual_name = "onset" if role == "onsets" else "trial_type"
    missing = requested or usual_name
    key = key_for_role(config, role)
    titled_columns = [name for name in table if name]
    raise SettingMismatchError(
        f"{path} has no column '{missing}'. Set data.{key} to the column that contains the "
        f"{role}. {suggestion(missing, titled_columns)}",
        key,
    )


def _parse_times(column: pd.Series, path: Path) -> np.ndarray:
    """Convert a column of numbers, or of clock times such as `12:30:05`, from text to floats."""
    if column.str.contains(":").all():
        return clock.timestamps(column)
    texts = column.str.replace(",", ".").str.normalize("NFKC")
    is_invalid = ~np.isfinite(pd.to_numeric(texts, errors="coerce").astype(float))
    if is_invalid.any():
        raise UserError(
            f"{path}, line {is_invalid.idxmax()}: {column.name} must be a number. Correct or "
            "remove that line."
        )
    return np.array(list(map(float, texts)))
