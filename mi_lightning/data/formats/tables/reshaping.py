"""Turns tables that run another way into ones with a row for each sample.

They have a row for each channel, each trial, each channel of a trial, or each value.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import MOST_CHANNELS, as_text
from mi_lightning.data.formats.electrodes import is_electrode, is_plainly_electrode
from mi_lightning.data.formats.tables.columns import named_column, titled
from mi_lightning.data.formats.tables.delimited import Table
from mi_lightning.errors import UserError, listing

_FEWEST_SAMPLES = 32
_CHANNEL = "ch|chan|chname|channel(name)?|electrode"
_NUMBER = r"(?:t|s|time|sample)?_?\d+"
_CHANNEL_AND_SAMPLE = re.compile(rf"(?i)(.+?)[\W_]+{_NUMBER}|{_NUMBER}[\W_]+(.+)")
_SAMPLE = re.compile(r"(?i)[a-z]*[ _]?-?\d+(\.\d+)?")


def with_a_row_for_each_sample(table: Table, path: Path, config: Files) -> Table:
    frame = table.columns
    if config.axes == ["time", "channel"]:
        return table
    channel, value = titled(table, _CHANNEL), titled(table, "value|amplitude|voltage|uv")
    if channel and value:
        return _from_values(table, channel[0], value[0], path)
    by_channel: dict[str, list[int]] = {}
    for index, title in enumerate(frame):
        if (match := _CHANNEL_AND_SAMPLE.fullmatch(title)) and is_electrode(match[1] or match[2]):
            by_channel.setdefault(match[1] or match[2], []).append(index)
    if len(lengths := set(map(len, by_channel.values()))) == 1 and min(lengths) >= _FEWEST_SAMPLES:
        indices = [index for indices in by_channel.values() for index in indices]
        x = _numbers(frame, indices, path).reshape(len(frame), len(by_channel), -1)
        return _from_trials(table, x, list(by_channel), _without(frame, indices), path, "a trial")
    return _from_unnamed_samples(table, path, config)


def _from_unnamed_samples(table: Table, path: Path, config: Files) -> Table:
    frame, axes = table.columns, config.axes or []
    numbered = [
        index
        for index, (title, dtype) in enumerate(frame.dtypes.items())
        if dtype.kind in "fiu" and _SAMPLE.fullmatch(str(title))
    ]
    if len(numbered) < _FEWEST_SAMPLES:
        return table
    rest = _without(frame, numbered)
    naming = [t for t in rest if rest[t].map(as_text).map(is_plainly_electrode).mean() > 0.5]
    if naming := naming or list(frame.columns[titled(table, _CHANNEL)]):
        return _from_named_rows(table, _numbers(frame, numbered, path), rest, naming[0], path)
    are_channels = table.has_header and all(map(is_plainly_electrode, frame.columns[numbered]))
    is_long = are_channels or len(numbered) <= max(len(frame), 2 * _FEWEST_SAMPLES)
    if is_long and len(numbered) <= MOST_CHANNELS and not axes:
        return table
    is_labelled = config.named("labels") or titled(table, "label|class|target|condition|y")
    if axes == ["channel", "time"] or not (axes or is_labelled or len(frame) > MOST_CHANNELS):
        turned = pd.DataFrame(_numbers(frame, numbered, path).T)
        turned.columns = [f"ch{row + 1}" for row in range(len(frame))]
        return _rebuilt(table, turned, path, "a channel", has_header=False)

    label = named_column(table, "labels", path, config)
    samples = [index for index in numbered if index != label]
    x, count = _numbers(frame, samples, path), len(config.channels or ())
    if not count or len(samples) % count or set(axes) != {"trial", "channel", "time"}:
        raise UserError(
            f"{path} has {len(x)} rows of {len(samples)} numbers. If each row is a trial, name all "
            "its channels in data.channels, and set 'data.axes=[trial,channel,time]', or "
            "[trial,time,channel] if they alternate. If each is a channel, set "
            "'data.axes=[channel,time]'; if a sample, [time,channel]."
        )
    in_turn = axes[-1] == "time"
    x = x.reshape(len(x), count, -1) if in_turn else x.reshape(len(x), -1, count).swapaxes(1, 2)
    about = _without(frame, samples)
    if label is not None:  # its number will be another
        about = about.rename(columns={frame.columns[label]: config.named("labels")})
    return _from_trials(table, x, list(config.channels or ()), about, path, "a trial")


def _numbers(frame: pd.DataFrame, indices: list[int], path: Path) -> np.ndarray:
    part = frame.iloc[:, indices]
    if wordy := [title for title, dtype in part.dtypes.items() if dtype.kind not in "fiu"]:
        raise UserError(f"{path}: the text in {listing(wordy, 5)} is no number.")
    return part.to_numpy(float)


def _without(frame: pd.DataFrame, indices: list[int]) -> pd.DataFrame:
    rest = frame.iloc[:, np.setdiff1d(np.arange(frame.shape[1]), indices)]
    return rest.loc[:, ~rest.columns.duplicated()]


def _from_named_rows(
    table: Table, x: np.ndarray, rest: pd.DataFrame, title: str, path: Path
) -> Table:
    names = rest[title].map(as_text)
    trials = names.groupby(names).cumcount().to_numpy()
    if names.value_counts().nunique() > 1:
        raise UserError(
            f"{path}: not every trial has a row for each of {listing(names.unique(), 8)}."
        )
    order = np.lexsort((pd.factorize(names)[0], trials))
    x, channels = x[order].reshape(trials.max() + 1, -1, x.shape[1]), list(names.unique())
    if len(x) == 1:
        return _rebuilt(table, pd.DataFrame(x[0].T, columns=channels), path, "a channel")
    about = rest.drop(columns=title).iloc[order[:: len(channels)]]
    if not table.has_header:  # of the words beside the channel's name, the last is the label
        about = about.iloc[:, -1:].set_axis(["label"][: about.shape[1]], axis=1)
    return _from_trials(table, x, channels, about, path, "one channel of a trial")


def _from_trials(
    table: Table, x: np.ndarray, channels: list[str], about: pd.DataFrame, path: Path, row: str
) -> Table:
    """`x` is (trial, channel, time), and `about` has a row for each trial."""
    frame = pd.DataFrame(x.swapaxes(1, 2).reshape(-1, len(channels)), columns=channels)
    trials = np.arange(len(x)).repeat(x.shape[-1])
    others = {str(title): about[title].to_numpy()[trials] for title in about if title}
    frame = pd.concat([pd.DataFrame({"trial": trials}), frame, pd.DataFrame(others)], axis=1)
    return _rebuilt(table, frame, path, row)


def _from_values(table: Table, channel: int, value: int, path: Path) -> Table:
    frame = table.columns
    names = frame.iloc[:, channel].map(as_text)
    rows = {name: frame[names == name] for name in names.unique()[: MOST_CHANNELS + 1]}
    if len(set(map(len, rows.values()))) > 1 or len(rows) > MOST_CHANNELS:
        raise UserError(f"{path}: its channels {listing(rows, 8)} differ in their numbers of rows.")
    about = _without(next(iter(rows.values())), [channel, value]).reset_index(drop=True)
    signals = pd.DataFrame({name: part.iloc[:, value].to_numpy() for name, part in rows.items()})
    return _rebuilt(table, pd.concat([about, signals], axis=1), path, "one value")


def _rebuilt(
    table: Table, frame: pd.DataFrame, path: Path, row: str, has_header: bool = True
) -> Table:
    if damaged := sorted({*table.damaged, *table.columns.index[table.unreadable.any(axis=1)]}):
        raise UserError(
            f"{path}, line {listing(damaged, 8)}: cells are missing, extra or not numbers, in a "
            f"table where each row is {row}. Mend or remove such rows."
        )
    frame.index += 1
    return replace(
        table,
        columns=frame,
        has_header=has_header,
        unreadable=pd.DataFrame(False, frame.index, frame.columns),
        notes=[*table.notes, f"each row is read as {row}. data.axes says otherwise."],
    )
