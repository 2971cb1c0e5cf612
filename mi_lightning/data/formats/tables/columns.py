"""This module decides which columns of a table contain the signal, the labels and the time."""

import re
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pandas as pd

from mi_lightning.config.data import Files
from mi_lightning.data.formats.clock import is_unix_time
from mi_lightning.data.formats.content import (
    SettingMismatchError,
    as_text,
    index_for_role,
    microvolts_in,
)
from mi_lightning.data.formats.electrodes import may_be_electrode, named_like_labels
from mi_lightning.data.formats.tables.delimited import Table
from mi_lightning.errors import UserError, format_list

_TIME_TITLE = re.compile(r"(^|[\W_])(time|zeit)|^(t|ms|secs?|seconds|ts)([\W_]|$)", re.IGNORECASE)
# These columns hold a few codes, but they are a device's status or an identifier, and not labels.
_DEVICE_STATUS_OR_ID_TITLE = re.compile(
    r"(?i)hsi|cq|eq|qual|batt|valid|interp|headband|digital|subj|sess|run|trial|epoch"
)
_NAME_AND_UNIT = re.compile(r"(.+?)[\s_/]*[\s_/(\[]([a-zµμ]*v(?:olts?)?)[)\]]?", re.IGNORECASE)
# BrainFlow writes a counter, the EEG, other sensors, a time stamp and a marker. This maps its
# number of columns to the EEG channels of OpenBCI's Ganglion, Cyton, and Cyton with Daisy.
_BRAINFLOW_CHANNELS = {15: 4, 24: 8, 32: 16}
_SATURATED_MICROVOLTS = 1000  # An amplifier at its limit gives a constant far above this.
_MAX_ACCELERATION_G = 16
_MAX_LABEL_CODES = 20


def name_and_unit(title: str) -> tuple[str, float]:
    """Split a column's `title` into the channel's name and the factor that converts to microvolts.

    For example, `C3 (mV)` returns ("C3", 1000.0). The factor is NaN if the title has no unit of
    voltage.
    """
    match = _NAME_AND_UNIT.fullmatch(title)
    if match:
        microvolts = microvolts_in(match[2])
        if np.isfinite(microvolts):
            return match[1], microvolts
    return title or "unnamed", np.nan


def column_for_role(table: Table, role: str, path: Path, config: Files) -> int | None:
    """Find the column that the user chose for a role, such as the labels.

    The user may write the column's title, or its number counted from 1.

    Args:
        table: The table.
        role: A key of `data.variables`, such as "labels".
        path: The file's name, for messages.
        config: The data settings.

    Returns:
        The column's index, or None if the user chose no column for the role.
    """
    titles, requested = list(table.frame), config.variable_for(role)
    if not requested:
        return None
    is_number = re.fullmatch(r"[1-9]\d*", requested) and requested not in titles
    if is_number and int(requested) <= len(titles):
        return int(requested) - 1
    return index_for_role(config, role, titles, path, "column")


def columns_titled(table: Table, pattern: str) -> list[int]:
    """Return the indices of the columns of `table` whose whole title matches the regex `pattern`.

    Titles are compared in lower case, without spaces and punctuation.
    """
    keys = (re.sub(r"[\W_]", "", title.lower()) for title in table.frame)
    return [index for index, key in enumerate(keys) if re.fullmatch(pattern, key)]


def find_time_columns(table: Table, path: Path, config: Files) -> list[int]:
    """Find the columns that may contain each sample's time.

    Args:
        table: A table with one row for each sample.
        path: The file's name, for messages.
        config: The data settings. `variables.time` may choose the column.

    Returns:
        The indices of the columns. With no header, they are recognised by their values.
    """
    requested = column_for_role(table, "time", path, config)
    if requested is not None:
        return [requested]
    if table.has_header:
        return [index for index, title in enumerate(table.frame) if _TIME_TITLE.search(title)]
    columns = [column for _, column in table.frame.items()]
    unix_times = [index for index, column in enumerate(columns) if _contains_unix_times(column)]
    if unix_times:
        return unix_times
    # A column of increasing whole numbers is a counter and not a time, even if it skips numbers.
    return [i for i, column in enumerate(columns) if is_increasing(column) and (column % 1).any()]


def find_label_column(table: Table, path: Path, config: Files) -> tuple[int | None, list[str]]:
    """Find the column of labels.

    If the user chose no column, one with a title such as `label` is used. If there is no such
    title, a column whose values look like labels is used.

    Args:
        table: A table with one row for each sample.
        path: The file's name, for messages.
        config: The data settings.

    Returns:
        The column's index (None if there are no labels), and a list of notes for the user. The
        list is empty unless the column was guessed.
    """
    if config.variable_for("labels"):
        return column_for_role(table, "labels", path, config), []
    frame = table.frame
    how_to_change = "To use another column, set data.label_column to its title or number."
    candidates = [i for i in named_like_labels(list(frame)) if frame.iloc[:, i].notna().any()]
    if not candidates:
        by_values = _columns_with_label_values(table, config)
        if not by_values:
            return None, []
        title = frame.columns[by_values[-1]] if table.has_header else by_values[-1] + 1
        return by_values[-1], [f"the labels are read from column {title}. {how_to_change}"]
    if len(candidates) == 1:
        return candidates[0], []
    # A column of only zeros is an input that was not used, so it goes last.
    candidates.sort(key=lambda index: frame.iloc[:, index].dropna().eq(0).all())
    chosen, *others = frame.columns[candidates]
    note = f"the labels come from the column {chosen}, not {format_list(others)}. {how_to_change}"
    return candidates[0], [note]


def _columns_with_label_values(table: Table, config: Files) -> list[int]:
    """Return the indices of the columns whose values look like labels.

    If `data.events` is set, a column must contain one of the markers listed there. In a table with
    a header, the result is empty unless exactly one column qualifies.
    """
    requested = {marker.casefold() for marker in config.markers}
    indices = []
    for index, (title, column) in enumerate(table.frame.items()):
        if not _looks_like_labels(column):
            continue
        # A column such as `battery` or `subject` also has a few repeated values, but no labels.
        if table.has_header and _DEVICE_STATUS_OR_ID_TITLE.search(str(title)):
            continue
        codes = {as_text(value).casefold() for value in column.unique()}
        if not requested or requested & codes:
            indices.append(index)
    if table.has_header and len(indices) > 1:
        return []
    return indices


def find_signal_columns(
    table: Table, taken: set[int | None], path: Path, config: Files
) -> list[int]:
    """Find the columns that are channels. These may include signals that are not EEG.

    Args:
        table: A table with one row for each sample.
        taken: The indices of the columns that have another role already.
        path: The file's name, for messages.
        config: The data settings. `variables.signal` may be a glob, or a range such as `2-9`.

    Returns:
        The indices of the columns, in order.
    """
    frame = table.frame
    free = [index for index in range(frame.shape[1]) if index not in taken]
    requested = config.variable_for("signal")
    if requested:
        return _requested_signal_columns(frame, free, requested, path)
    if table.has_header:
        return [index for index in free if _is_signal(frame.iloc[:, index], path)]
    # An OpenBCI file with no header has a sample counter first, and then its EEG channels.
    n_channels = _openbci_channel_count(table)
    if 0 < n_channels < frame.shape[1] and _is_counter(frame.iloc[:, 0]):
        channels = [index for index in range(1, n_channels + 1) if index in free]
        for index in channels:
            _require_numbers(frame.iloc[:, index], path)
        return channels
    return _signal_columns_by_values(frame, free)


def _requested_signal_columns(
    frame: pd.DataFrame, free: list[int], requested: str, path: Path
) -> list[int]:
    """Return the indices of the numeric columns that `data.variables.signal` selects.

    `requested` is that setting: a pattern such as `EEG*`, or a range such as `2-9`, counted from 1.
    Only the columns in `free`, which have no other role, can be selected.
    """
    numeric = [index for index in free if frame.dtypes.iloc[index].kind in "fiu"]
    column_range = re.fullmatch(r"(\d+)-(\d+)", requested)
    if column_range:
        first, last = int(column_range[1]), int(column_range[2])
        chosen = [i for i in numeric if first <= i + 1 <= last] if last <= frame.shape[1] else []
    else:
        chosen = [i for i in numeric if fnmatchcase(frame.columns[i].lower(), requested.lower())]
    if not chosen:
        raise SettingMismatchError(
            f"data.variables.signal: {path} has no numeric columns that match '{requested}'. Use a "
            "pattern such as 'EEG*', or a range of column numbers such as 2-9. The file's columns "
            f"are: {format_list(frame, 12)}.",
            "variables.signal",
        )
    return chosen


def _openbci_channel_count(table: Table) -> int:
    """Return the number of EEG channels in an OpenBCI file, or 0 if the number is unknown.

    The number is read from a comment above the table, such as `%Number of channels = 8`. In a file
    from BrainFlow, it is inferred from the number of columns.
    """
    stated = re.search(r"(?i)number of channels\W+(\d+)", table.preamble)
    if stated:
        return int(stated[1])
    if _contains_unix_times(table.frame.iloc[:, -2]):
        return _BRAINFLOW_CHANNELS.get(table.frame.shape[1], 0)
    return 0


def _signal_columns_by_values(frame: pd.DataFrame, free: list[int]) -> list[int]:
    """Return the indices of the columns whose values look like EEG.

    Only the columns in `free`, which have no other role, are considered. A column looks like EEG if
    it often goes up and down. A saturated column, which is stuck at the amplifier's limit, is
    included too if its position suggests an electrode.
    """
    fluctuating = [index for index in free if _fluctuates(frame.iloc[:, index])]
    # Headsets write the EEG first, then an accelerometer, and then other sensors.
    eeg = _columns_before_accelerometer(frame, fluctuating)
    saturated = [i for i in free if i not in eeg and _is_saturated(frame.iloc[:, i])]
    saturated_electrodes = []
    for index in saturated:
        is_among_or_beside_eeg = bool(eeg) and min(eeg) - 1 <= index <= max(eeg) + 1
        has_saturated_neighbour = index - 1 in saturated or index + 1 in saturated
        if is_among_or_beside_eeg or has_saturated_neighbour:
            saturated_electrodes.append(index)
    return sorted(eeg + saturated_electrodes)


def _contains_unix_times(column: pd.Series) -> bool:
    """Return whether the column contains seconds or milliseconds since 1970."""
    if column.dtype.kind not in "fiu":
        return False
    median = column.median()
    return is_unix_time(median) or is_unix_time(median / 1e3)


def is_increasing(column: pd.Series) -> bool:
    """Return whether `column` is numeric and increases in nearly every row, as a clock does."""
    return column.dtype.kind in "fiu" and bool(np.mean(np.diff(column.to_numpy(float)) > 0) > 0.98)


def _is_counter(column: pd.Series) -> bool:
    """Return whether a column is numeric and does not go up and down like a signal."""
    return column.dtype.kind in "fiu" and not _fluctuates(column)


def _is_signal(column: pd.Series, path: Path) -> bool:
    """Return whether a column is named like an electrode, or fluctuates and is not a time."""
    title = str(column.name)
    if may_be_electrode(name_and_unit(title)[0]):
        _require_numbers(column, path)
        return True
    return not _TIME_TITLE.search(title) and _fluctuates(column)


def _require_numbers(column: pd.Series, path: Path) -> None:
    """Raise an error that shows the first bad cell, if a channel's column contains text."""
    if column.dtype.kind in "fiu":
        return
    bad_cells = column[pd.to_numeric(column, errors="coerce").isna() & column.notna()]
    if len(bad_cells):
        culprit = f"{path}, line {bad_cells.index[0]}: '{bad_cells.iloc[0]}'"
    else:
        culprit = f"{path}: the text"
    raise UserError(
        f"{culprit} in {column.name} is not a number. Write every value in that column as a plain "
        "number, such as -12.5."
    )


def _fluctuates(column: pd.Series) -> bool:
    """Return whether a column goes up and down often, unlike a clock or a column of labels."""
    if column.dtype.kind not in "fiu":
        return False
    steps = np.diff(column.dropna().to_numpy(float))
    return bool(len(steps) and np.mean(steps < 0) > 0.02 and np.mean(steps != 0) > 0.1)


def _is_saturated(column: pd.Series) -> bool:
    """Return whether a column mostly stays at one large value, like an amplifier at its limit."""
    if column.dtype.kind not in "fiu" or column.isna().all():
        return False
    median = column.median()
    return _SATURATED_MICROVOLTS < abs(median) < 1e8 and (column == median).mean() > 0.5


def _looks_like_labels(column: pd.Series) -> bool:
    """Return whether a column looks like labels.

    It must contain only a few different words or whole numbers. Some value must come back after
    another, and the value must change in under 10% of the rows. A column that mostly stays at one
    large number does not count, because it may be EEG from a saturated amplifier.
    """
    if column.dtype.kind in "fiu":
        values = column.fillna(0).to_numpy()
        if np.any(values % 1) or _is_saturated(column):
            return False
    else:
        values = column.fillna("").to_numpy()
    n_changes = int(np.sum(values[1:] != values[:-1]))
    n_distinct = len(pd.unique(values))
    some_value_comes_back = n_distinct <= n_changes  # A, B, A has two values and two changes.
    changes_rarely = n_changes < 0.1 * len(values)
    return 1 < n_distinct <= _MAX_LABEL_CODES and some_value_comes_back and changes_rarely


def _columns_before_accelerometer(frame: pd.DataFrame, indices: list[int]) -> list[int]:
    """Remove from `indices` an accelerometer's three columns, and all the columns after them.

    Headsets write the EEG, then three axes of acceleration in g, then other sensors. The three axes
    are recognised because their values are small, and on a different scale from the earlier
    columns. If no accelerometer is found, `indices` is returned unchanged.
    """
    values = frame.iloc[:, indices]
    step_sizes = values.diff().std().to_numpy()
    peaks = values.abs().max().to_numpy()
    for first in range(2, len(indices) - 2):
        axes = slice(first, first + 3)
        could_be_in_g = peaks[axes].max() < _MAX_ACCELERATION_G
        # This is how many times more the earlier columns vary than these three columns.
        ratio = np.median(step_sizes[:first]) / step_sizes[axes].max()
        # Channels of one EEG have similar scales. A ratio outside this range means another sensor.
        scales_are_similar = 0.01 < ratio < 20
        # A ratio above 5 is enough if the earlier columns are too large to be accelerations.
        earlier_are_larger = ratio > 5 and peaks[:first].min() > _MAX_ACCELERATION_G
        is_another_sensor = not scales_are_similar or earlier_are_larger
        if could_be_in_g and is_another_sensor:
            return indices[:first]
    return indices
