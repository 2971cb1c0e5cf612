"""Reads the tables that lie beside a recording, and makes markers of a table of events."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from mi_lightning.config.data import Files
from mi_lightning.data.formats import READERS, clock, reader, suffix
from mi_lightning.data.formats.content import (
    Content,
    Marker,
    SettingMismatchError,
    as_text,
    column_markers,
)
from mi_lightning.data.formats.onsets import in_seconds
from mi_lightning.data.formats.tables.delimited import records, text_lines
from mi_lightning.errors import UserError, listing, suggestion

_MNE_COLUMNS = ["start", "other", "label"]  # what `rows_of` calls the columns of MNE's events
_LABEL_COLUMNS = (
    "trial_type value label class marker event description condition type marker_value code "
    "event_id event_type event_code trigger stimulus identifier annotation name"
)
_ONSET_COLUMN = (
    r"onset.*",
    r"latency.*",
    r"(start|begin).*",
    r"(event_?)?(time|sec|t$).*",
    r"(sample|pos|index|frame).*",
)


def rows_of(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line number, and its cells by their lower-case titles."""
    lines = lines_of(path)
    first = next((line.strip() for line in lines if line.strip()), "")
    if (
        cells := re.fullmatch(r"[\d.e+]+(\s*[,;\t ])\s*[^,;\t ]+(\1\s*[^,;\t ]+)?", first)
    ) and _rises(lines):
        titles = ["start", *["other"] * bool(cells[2]), "label"]  # as BBCI and MNE write them
        return records([cells[1][-1].join(titles), *lines], 0)
    return records(lines)


def _rises(lines: list[str]) -> bool:
    """Whether the first column has onsets, and not the numbers of the rows."""
    firsts = pd.to_numeric(
        pd.Series([re.split(r"[,;\s]", s.strip())[0] for s in lines if s.strip()]), errors="coerce"
    )
    return bool(firsts.is_monotonic_increasing and (firsts.diff() > 1).any())


def lines_of(path: Path) -> list[str]:
    """The lines of a text file, a workbook's first sheet or an `-eve.fif` file."""
    if suffix(path) == ".xlsx":
        return next(iter(reader(path).sheets(path).values()))
    if READERS[suffix(path) or ""] == "fif":
        return reader(path).event_lines(path)
    return text_lines(path)[0]


def is_table(path: Path) -> bool:
    return READERS[suffix(path) or ""] in ("text", "xlsx", "fif")


def lists_events(path: Path, content: Content | None = None) -> bool:
    """Whether it has onsets, or several columns and a row for each sample."""
    rows = [row for _, row in rows_of(path)] if is_table(path) else []
    if not rows or len(rows[0]) < 2:
        return False
    is_timed = any(re.fullmatch(form, title) for form in _ONSET_COLUMN for title in rows[0])
    return is_timed or bool(content and len(rows) == content.signal.shape[-1])


def read_events(path: Path, content: Content, config: Files) -> list[Marker]:
    """The markers that the table at `path` gives `content`, whose notes say what was inferred."""
    if not (rows := dict(rows_of(path))):
        return []
    table = pd.DataFrame(rows.values(), list(rows)).map(as_text)
    if len(table) == content.signal.shape[-1]:
        return _flags(table, content.rate(config))
    timed = [title for form in _ONSET_COLUMN for title in table if re.fullmatch(form, title)]
    onset = _chosen("onsets", timed[:1], table, path, config)[0]
    known = [c for c in _LABEL_COLUMNS.split() if c in table]
    known = known or [c for c in table if c not in timed and not re.match("dur|end|stop", c)][:1]
    titles = _chosen("labels", known, table, path, config)
    wanted = set(config.markers)
    # Where `trial_type` is always `stimulus`, another column tells the classes apart.
    titles.sort(key=lambda title: table[title].nunique() < 2 and not wanted & set(table[title]))
    table = table[(table[titles] != "").any(axis=1)]
    untimed = table[onset] == ""  # BIDS allows an onset of n/a
    if untimed.any() and not untimed.all():
        places = (
            f"'{text}' in line {line}" for line, text in table.loc[untimed, titles[0]].items()
        )
        content.notes.append(f"left out, as {path.name} gives no onset: {listing(places, 5)}.")
        table = table[~untimed]
    onsets = _numbers(table[onset], path)
    if list(table) == _MNE_COLUMNS and 0 < content.first_sample <= onsets.min():
        onsets -= content.first_sample
        content.notes.append(
            f"its first sample is number {content.first_sample} in {path.name}, as MNE counts."
        )
    seconds = onsets
    if (
        not (path.name.endswith("_events.tsv") and onset == "onset" and "duration" in table)
        or config.onset_unit
    ):
        first = int(onset.startswith("latency"))  # as EEGLAB counts
        seconds = in_seconds(onsets, onset, first, content, config, path)
    content.used.add("variables.onsets")
    durations = (
        _numbers(table["duration"].replace("", "0"), path) if "duration" in table else 0 * onsets
    )
    if len(onsets) > 1 and np.ptp(seconds) and not 0.5 < np.ptp(onsets) / np.ptp(seconds) < 2:
        durations *= np.ptp(seconds) / np.ptp(onsets)  # they are in the onsets' unit
    names = _marker_names(table[titles], wanted)
    stages = _stages(table[titles], content, config)
    return [
        Marker(text, at, duration if duration > 0.25 else None, tuple(aliases), stage=stage)
        for (text, *aliases), at, duration, stage in zip(
            names, seconds.tolist(), durations.tolist(), stages, strict=True
        )
    ]


def _marker_names(table: pd.DataFrame, wanted: set[str]) -> list[list[str]]:
    """Each row's text, and then its aliases.

    Classes go by text, so a type whose rows differ in a wanted value becomes `type/value`. An
    entry of `data.events` may be written in that way too. One that is a type never means a value.
    """
    names = [[name for name in row if name] for row in table.to_numpy().tolist()]
    wanted_values = wanted - {row[0] for row in names}
    full_names = []
    for kind, *values in names:
        chosen = {v for v in values if v in wanted_values or f"{kind}/{v}" in wanted}
        full_names.append("/".join([kind, *sorted(chosen)]))
    rows = list(zip(names, full_names, strict=True))
    n_full_names = Counter({full: row[0] for row, full in rows}.values())
    return [
        [full, *row] if n_full_names[row[0]] > 1 or (full != row[0] and full in wanted) else row
        for row, full in rows
    ]


def _stages(table: pd.DataFrame, content: Content, config: Files) -> list[str]:
    """Each row as `type/value`, if every trial has a row for each of its stages. Otherwise empty.

    Then one of the two columns goes round its values, while the other keeps the trial's class.
    """
    if table.shape[1] < 2:
        return [""] * len(table)
    first, second = table.columns[:2]
    for classes, stages in ((first, second), (second, first)):
        rows = table[table[classes] != ""]
        turn = rows[stages].nunique()
        n_trials = len(rows) // max(turn, 1)
        if turn < 2 or n_trials < 4 or rows[classes].nunique() < 2:
            continue
        trials = rows[[classes, stages]].to_numpy()[: n_trials * turn].reshape(n_trials, turn, 2)
        keeps_class = (trials[..., 0] == trials[:, :1, 0]).all()
        if keeps_class and (trials[..., 1] == trials[0, :, 1]).all():
            names = (table[first] + "/" + table[second]).where(table[classes] != "", "")
            if not set(names) & set(config.markers):
                content.notes.append(
                    f"each trial seems to have {turn} events, whose {stages} is "
                    f"{listing(trials[0, :, 1], 6)}. To cut at one of them, write the markers in "
                    f"data.events as {first}/{second}, such as {names[rows.index[1]]}."
                )
            return names.tolist()
    return [""] * len(table)


def _flags(table: pd.DataFrame, sfreq: float) -> list[Marker]:
    """A row for each sample, with a column of labels, or one of 0 and 1 for each kind of event."""
    flags = [title for title in table if set(table[title]) == {"0", "1"}]
    if len(flags) < 2:
        return column_markers(table.iloc[:, -1].to_numpy(), sfreq)
    found = ((title, column_markers(table[title].to_numpy(), sfreq)) for title in flags)
    return [m._replace(text=title) for title, markers in found for m in markers if m.text == "1"]


def _chosen(
    role: str, likely: list[str], table: pd.DataFrame, path: Path, config: Files
) -> list[str]:
    wanted = (config.named(role) or "").casefold()
    if wanted in table or (likely and not wanted):
        return [wanted] if wanted else likely
    needed = wanted or ("onset" if role == "onsets" else "trial_type")
    key = "label_column" if role == "labels" and config.label_column else f"variables.{role}"
    raise SettingMismatchError(
        f"{path} has no column '{needed}' (data.{key}). {suggestion(needed, table)}", key
    )


def _numbers(column: pd.Series, path: Path) -> np.ndarray:
    if column.str.contains(":").all():
        return clock.stamps(column)
    plain = column.str.replace(",", ".").str.normalize("NFKC")
    if (odd := ~np.isfinite(pd.to_numeric(plain, errors="coerce").astype(float))).any():
        raise UserError(f"{path}, line {odd.idxmax()}: {column.name} must be a number.")
    return np.array(list(map(float, plain)))
