"""This module reshapes a table of EEG values so that it has one row for each time point.

The original may have a row for each channel, each trial, each channel of a trial, or each value.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import MAX_CHANNELS, as_text
from mi_lightning.data.formats.electrodes import is_clearly_electrode, may_be_electrode
from mi_lightning.data.formats.tables.columns import column_for_role, columns_titled
from mi_lightning.data.formats.tables.delimited import Table
from mi_lightning.errors import UserError, format_list

_MIN_SAMPLES = 32
_CHANNEL_TITLE = "ch|chan|chname|channel(name)?|electrode"
_SAMPLE_NUMBER = r"(?:t|s|time|sample)?_?\d+"
# This matches titles such as `C3_12` and `t12_C3`, and captures the channel.
_CHANNEL_AND_SAMPLE = re.compile(rf"(?i)(.+?)[\W_]+{_SAMPLE_NUMBER}|{_SAMPLE_NUMBER}[\W_]+(.+)")
_NUMBERED_TITLE = re.compile(r"(?i)[a-z]*[ _]?-?\d+(\.\d+)?")


def to_one_row_per_sample(table: Table, path: Path, config: Files) -> Table:
    """Detect what a table's rows are, and reshape it so that each row is one sample.

    Args:
        table: The parsed table.
        path: The file's name, for messages.
        config: The data settings. `axes` may describe the layout.

    Returns:
        The same table if its rows are samples already. Otherwise a new table, with a column for
        each channel, and a column `trial` if it contains trials.
    """
    frame = table.frame
    if config.axes == ["time", "channel"]:
        return table
    channel_columns = columns_titled(table, _CHANNEL_TITLE)
    value_columns = columns_titled(table, "value|amplitude|voltage|uv")
    if channel_columns and value_columns:  # Each row has one value of one channel: `C3, 12.5`.
        return _from_long_format(table, channel_columns[0], value_columns[0], path)

    # Titles such as `C3_0, C3_1, ..., C4_0, C4_1, ...` show that each row is a whole trial.
    by_channel: dict[str, list[int]] = {}  # This lists the columns of each channel.
    for index, title in enumerate(frame):
        match = _CHANNEL_AND_SAMPLE.fullmatch(title)
        if match:
            channel = match[1] or match[2]  # The channel comes first (`C3_12`) or last (`t12_C3`).
            if may_be_electrode(channel):
                by_channel.setdefault(channel, []).append(index)
    lengths = {len(indices) for indices in by_channel.values()}
    if len(lengths) == 1 and min(lengths) >= _MIN_SAMPLES:
        samples = [index for indices in by_channel.values() for index in indices]
        x = _numeric_values(frame, samples, path).reshape(len(frame), len(by_channel), -1)
        trial_info = _other_columns(frame, samples)
        return _from_trial_array(
            table, x, list(by_channel), trial_info, path, row_description="a trial"
        )
    return _from_numbered_columns(table, path, config)


def _from_numbered_columns(table: Table, path: Path, config: Files) -> Table:
    """Reshape a table with many numbered columns, such as `t1`, `t2`, to one row for each sample.

    If those columns are samples, each row of the file is either one channel or one whole trial. The
    table is returned unchanged if it has few such columns, or if they seem to be channels.
    """
    frame, axes = table.frame, config.axes or []
    numbered = [
        index
        for index, (title, dtype) in enumerate(frame.dtypes.items())
        if dtype.kind in "fiu" and _NUMBERED_TITLE.fullmatch(str(title))
    ]
    if len(numbered) < _MIN_SAMPLES:
        return table

    # Case 1: a column of channel names shows that each row is a channel.
    others = _other_columns(frame, numbered)
    channel_titles = [title for title in others if _contains_electrode_names(others[title])]
    channel_titles = channel_titles or list(frame.columns[columns_titled(table, _CHANNEL_TITLE)])
    if channel_titles:
        values = _numeric_values(frame, numbered, path)
        return _from_channel_rows(table, values, others, channel_titles[0], path)

    # Case 2: the numbered columns are channels, so each row is a sample already.
    are_electrodes = table.has_header and all(map(is_clearly_electrode, frame.columns[numbered]))
    has_more_rows_than_columns = len(numbered) <= len(frame)
    has_few_columns = len(numbered) <= 2 * _MIN_SAMPLES
    seem_channels = are_electrodes or has_more_rows_than_columns or has_few_columns
    if seem_channels and len(numbered) <= MAX_CHANNELS and not axes:
        return table

    # Case 3: each row is a channel without a name.
    has_labels = config.variable_for("labels") or columns_titled(
        table, "label|class|target|condition|y"
    )
    rows_may_be_channels = not has_labels and len(frame) <= MAX_CHANNELS
    if axes == ["channel", "time"] or (not axes and rows_may_be_channels):
        transposed = pd.DataFrame(_numeric_values(frame, numbered, path).T)
        transposed.columns = [f"ch{row + 1}" for row in range(len(frame))]
        return _replace_frame(
            table, transposed, path, row_description="a channel", has_header=False
        )

    # Case 4: each row is a whole trial.
    return _from_trial_rows(table, numbered, path, config)


def _contains_electrode_names(column: pd.Series) -> bool:
    return bool(column.map(as_text).map(is_clearly_electrode).mean() > 0.5)


def _from_trial_rows(table: Table, value_columns: list[int], path: Path, config: Files) -> Table:
    """Reshape a table in which each row is a whole trial, so that each row is one sample.

    `value_columns` lists the columns with the trial's values. The file does not show which values
    belong to which channel, so `data.channels` and `data.axes` must be set.
    """
    frame, axes, channels = table.frame, config.axes or [], list(config.channels or ())
    label_column = column_for_role(table, "labels", path, config)
    sample_columns = [index for index in value_columns if index != label_column]
    x = _numeric_values(frame, sample_columns, path)
    if (
        not channels
        or len(sample_columns) % len(channels)
        or set(axes) != {"trial", "channel", "time"}
    ):
        raise UserError(
            f"{path} has {len(x)} rows of {len(sample_columns)} numbers, and its layout is "
            "unclear. If each row is a trial, list all the channels in data.channels. Then set "
            "'data.axes=[trial,channel,time]' if a row starts with all samples of the first "
            "channel, or 'data.axes=[trial,time,channel]' if it starts with the first sample of "
            "all channels. If each row is a channel, set 'data.axes=[channel,time]'. If each row "
            "is a sample, set 'data.axes=[time,channel]'."
        )
    if axes[-1] == "time":
        x = x.reshape(len(x), len(channels), -1)
    else:
        x = x.reshape(len(x), -1, len(channels)).swapaxes(1, 2)
    trial_info = _other_columns(frame, sample_columns)
    if label_column is not None:
        # Later code finds the label column by the user's setting, which may be a position, as in
        # `data.label_column=751`. Reshaping moves the column, so make that setting its title.
        requested_title = config.variable_for("labels")
        trial_info = trial_info.rename(columns={frame.columns[label_column]: requested_title})
    return _from_trial_array(table, x, channels, trial_info, path, row_description="a trial")


def _numeric_values(frame: pd.DataFrame, indices: list[int], path: Path) -> np.ndarray:
    """Return the columns at `indices` as a (row, column) array of floats. Text is an error."""
    selected = frame.iloc[:, indices]
    text_titles = [title for title, dtype in selected.dtypes.items() if dtype.kind not in "fiu"]
    if text_titles:
        raise UserError(
            f"{path}: these columns of samples contain text: {format_list(text_titles, 5)}. "
            "Replace the text with numbers."
        )
    return selected.to_numpy(float)


def _other_columns(frame: pd.DataFrame, indices: list[int]) -> pd.DataFrame:
    """Return the columns that are not in `indices`, keeping the first of any repeated title."""
    others = frame.iloc[:, np.setdiff1d(np.arange(frame.shape[1]), indices)]
    return others.loc[:, ~others.columns.duplicated()]


def _from_channel_rows(
    table: Table, values: np.ndarray, others: pd.DataFrame, channel_title: str, path: Path
) -> Table:
    """Reshape a table in which each row is one channel, so that each row is one sample.

    `values` is (row, time). `others` contains the remaining columns, and its column `channel_title`
    contains the channel names. If the names repeat, the table contains trials: the first row called
    C3 belongs to the first trial, the second row called C3 to the second trial, and so on.
    """
    names = others[channel_title].map(as_text)
    channels = list(names.unique())
    trial_of_row = names.groupby(names).cumcount().to_numpy()
    n_rows_per_channel = names.value_counts()
    if n_rows_per_channel.nunique() > 1:  # Some channels have more rows than others.
        raise UserError(
            f"{path}: not every trial has a row for each of the channels "
            f"{format_list(channels, 8)}. Add the missing rows, or remove the incomplete trials."
        )
    channel_of_row, _ = pd.factorize(names)
    sorted_rows = np.lexsort((channel_of_row, trial_of_row))  # Sort by trial, then by channel.
    n_trials, n_times = trial_of_row.max() + 1, values.shape[1]
    x = values[sorted_rows].reshape(n_trials, -1, n_times)
    if n_trials == 1:
        return _replace_frame(
            table, pd.DataFrame(x[0].T, columns=channels), path, row_description="a channel"
        )
    first_row_of_each_trial = sorted_rows[:: len(channels)]
    trial_info = others.drop(columns=channel_title).iloc[first_row_of_each_trial]
    # With no header, the labels are taken from the last of these remaining columns.
    if not table.has_header and len(trial_info.columns) > 0:
        trial_info = trial_info.iloc[:, -1:].set_axis(["label"], axis=1)
    return _from_trial_array(
        table, x, channels, trial_info, path, row_description="one channel of a trial"
    )


def _from_trial_array(
    table: Table,
    x: np.ndarray,
    channels: list[str],
    trial_info: pd.DataFrame,
    path: Path,
    row_description: str,
) -> Table:
    """Convert the (trial, channel, time) array `x` to a table with one row for each sample.

    Args:
        table: The table as it was read from the file. The result is a copy with new rows.
        x: The trials that were taken from `table`.
        channels: The names of the channels of `x`.
        trial_info: A row for each trial, with values such as its label. That row is repeated for
            each of the trial's samples.
        path: The file's name, for messages.
        row_description: What one row of the file held, such as "a trial", for messages.
    """
    signals = pd.DataFrame(x.swapaxes(1, 2).reshape(-1, len(channels)), columns=channels)
    trials = np.arange(len(x)).repeat(x.shape[-1])
    repeated = {str(title): trial_info[title].to_numpy()[trials] for title in trial_info if title}
    frame = pd.concat([pd.DataFrame({"trial": trials}), signals, pd.DataFrame(repeated)], axis=1)
    return _replace_frame(table, frame, path, row_description)


def _from_long_format(table: Table, channel_column: int, value_column: int, path: Path) -> Table:
    """Reshape a table in which each row has one channel's name and one of its values."""
    frame = table.frame
    names = frame.iloc[:, channel_column].map(as_text)
    by_channel = {name: frame[names == name] for name in names.unique()[: MAX_CHANNELS + 1]}
    channel_title = frame.columns[channel_column]
    if len(by_channel) > MAX_CHANNELS:
        raise UserError(
            f"{path}: the column '{channel_title}' is read as the channel names, but it has more "
            f"than {MAX_CHANNELS} different values ({format_list(by_channel, 8)}). Check that this "
            "column contains only channel names."
        )
    n_rows_per_channel = {name: len(rows) for name, rows in by_channel.items()}
    if len(set(n_rows_per_channel.values())) > 1:
        counts = (f"{name} has {n_rows}" for name, n_rows in n_rows_per_channel.items())
        raise UserError(
            f"{path}: each row is read as one sample of one channel, and the column "
            f"'{channel_title}' says which channel. But the channels have different numbers of "
            f"rows: {format_list(counts, 8)}. Check that this column contains only channel names, "
            "and that every channel has a row for each sample."
        )
    first_channel = next(iter(by_channel.values()))
    others = _other_columns(first_channel, [channel_column, value_column]).reset_index(drop=True)
    signals = pd.DataFrame(
        {name: rows.iloc[:, value_column].to_numpy() for name, rows in by_channel.items()}
    )
    return _replace_frame(
        table,
        pd.concat([others, signals], axis=1),
        path,
        row_description="one value of a single channel",
    )


def _replace_frame(
    table: Table, frame: pd.DataFrame, path: Path, row_description: str, has_header: bool = True
) -> Table:
    """Return a copy of `table` with the reshaped `frame`, and a note on how the file was read.

    `row_description` says what one row of the file was, such as "a channel". Any damaged row is an
    error, because dropping it could lose a whole channel or trial, or shift the samples.
    """
    # A line is damaged if it has the wrong number of cells, or text where a number should be.
    lines_with_text = table.frame.index[table.is_unreadable.any(axis=1)]
    damaged = sorted({*table.damaged_lines, *lines_with_text})
    if damaged:
        raise UserError(
            f"{path} has {len(damaged)} damaged row(s), at line {format_list(damaged, 8)}. Such a "
            "row has too few cells, too many cells, or text in place of a number. It is not "
            f"skipped automatically, because each row of this table is {row_description}. Correct "
            "or remove each damaged row."
        )
    frame.index += 1  # Messages show the index as a line number, which counts from 1.
    note = (
        f"each row is read as {row_description}. If that is wrong, describe the layout in "
        "data.axes. For example, if each row has all channels at one time point, set "
        "'data.axes=[time,channel]'."
    )
    return replace(
        table,
        frame=frame,
        has_header=has_header,
        is_unreadable=pd.DataFrame(False, frame.index, frame.columns),
        notes=[*table.notes, note],
    )
