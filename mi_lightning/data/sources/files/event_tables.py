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
    PULSE_SECONDS,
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

_MNE_TITLES = ["start", "other", "label"]  # `read_rows` gives these to the columns of MNE's events.
# In both of these lists, the likeliest title comes first.
_LABEL_TITLES = (
    "trial_type value label class marker event description condition type marker_value code "
    "event_id event_type event_code trigger stimulus identifier annotation name"
)
_ONSET_TITLES = (
    r"onset.*",
    r"latency.*",
    r"(start|begin).*",
    r"(event_?)?(time|sec|t$).*",
    r"(sample|pos|index|frame).*",
)
# This matches a number and one or two more cells, as BBCI and MNE write their events.
_EVENT_LINE = re.compile(r"[\d.e+]+(?P<separator>\s*[,;\t ])\s*[^,;\t ]+(?P<third>\1\s*[^,;\t ]+)?")
_MIN_TRIALS_FOR_STAGES = 4


def read_rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """Read a table of events or labels that accompanies a recording, row by row.

    Args:
        path: A text file, a workbook or an `-eve.fif` file.

    Returns:
        Each row's line number, and its cells by lower-case title. A list of events with no header
        gets the titles `start` and `label`, with `other` between them if it has three columns.
    """
    lines = read_lines(path)
    first_line = next((line.strip() for line in lines if line.strip()), "")
    event = _EVENT_LINE.fullmatch(first_line)
    if event and _first_column_has_onsets(lines):
        titles = _MNE_TITLES if event["third"] else ["start", "label"]
        header = event["separator"][-1].join(titles)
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
    """Return whether the file at `path` is in a format that `read_lines` can read."""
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
    return bool(_onset_titles(list(rows[0]))) or has_row_per_sample


def _onset_titles(titles: list[str]) -> list[str]:
    """Return the titles that suggest a column of onsets, the likeliest first."""
    return [title for form in _ONSET_TITLES for title in titles if re.fullmatch(form, title)]


def read_events(path: Path, content: Content, config: Files) -> list[Marker]:
    """Read the markers of a continuous recording from a table of events.

    Args:
        path: The table. It has a row for each event, or a row for each sample.
        content: The recording. It gets a note on anything that is inferred or left out.
        config: The data settings, in which the user may have chosen the onset and label columns.

    Returns:
        The markers. If several columns describe the events, the best column is a marker's text, and
        the other columns are its aliases (other names for the same marker).
    """
    rows = dict(read_rows(path))
    if not rows:
        return []
    table = pd.DataFrame(rows.values(), list(rows)).map(as_text)
    if len(table) == content.signal.shape[-1]:
        return _markers_from_sample_rows(table, content.effective_sfreq(config))

    onset_title, label_titles = _find_event_columns(table, path, config)
    table = table[(table[label_titles] != "").any(axis=1)]
    has_no_onset = table[onset_title] == ""  # BIDS allows an onset of n/a.
    if has_no_onset.any() and not has_no_onset.all():
        labels = table.loc[has_no_onset, label_titles[0]]
        events = format_list((f"'{text}' in line {line}" for line, text in labels.items()), 5)
        content.notes.append(
            f"these events are left out, because {path.name} gives no onset (start time) for them: "
            f"{events}. To use them, add their onsets to that file."
        )
        table = table[~has_no_onset]
    onsets, durations = _event_times(table, onset_title, path, content, config)
    names = _marker_names(table[label_titles], set(config.markers))
    stages = _stage_names(table[label_titles], content, config)
    markers = []
    for (text, *aliases), onset, seconds, stage in zip(
        names, onsets.tolist(), durations.tolist(), stages, strict=True
    ):
        duration = seconds if seconds > PULSE_SECONDS else None
        markers.append(Marker(text, onset, duration, tuple(aliases), stage=stage))
    return markers


def _find_event_columns(table: pd.DataFrame, path: Path, config: Files) -> tuple[str, list[str]]:
    """Return the title of the onset column, and those of the label columns, the best first."""
    timed = _onset_titles(list(table))
    onset_title = _choose_columns("onsets", timed[:1], table, path, config)[0]
    likely = [title for title in _LABEL_TITLES.split() if title in table]
    if not likely:
        likely = [t for t in table if t not in timed and not re.match("dur|end|stop", t)][:1]
    label_titles = _choose_columns("labels", likely, table, path, config)
    # A constant column goes last, unless `data.events` asks for its value. For example, where
    # `trial_type` is always `stimulus`, another column tells the classes apart.
    requested = set(config.markers)
    label_titles.sort(key=lambda t: table[t].nunique() < 2 and not requested & set(table[t]))
    return onset_title, label_titles


def _event_times(
    table: pd.DataFrame, onset_title: str, path: Path, content: Content, config: Files
) -> tuple[np.ndarray, np.ndarray]:
    """Return each event's onset and duration in seconds. A missing duration is 0."""
    onsets = _parse_times(table[onset_title], path)
    if list(table) == _MNE_TITLES and 0 < content.first_sample <= onsets.min():
        onsets -= content.first_sample
        content.notes.append(
            f"the onsets in {path.name} are assumed to be MNE's sample numbers. These do not start "
            f"at 0: the recording's first sample has the number {content.first_sample}, so that "
            "number is subtracted from each onset. If MNE wrote the file, you do not need to do "
            "anything."
        )
    is_bids = path.name.endswith("_events.tsv") and onset_title == "onset" and "duration" in table
    if is_bids and not config.onset_unit:  # BIDS requires seconds.
        seconds = onsets
    else:
        first_sample = 1 if onset_title.startswith("latency") else 0  # EEGLAB counts from 1.
        seconds = onsets_in_seconds(onsets, onset_title, first_sample, content, config, path)
    content.used_keys.add("variables.onsets")

    if "duration" not in table:
        return seconds, np.zeros(len(onsets))
    durations = _parse_times(table["duration"].replace("", "0"), path)
    # The durations are in the same unit as the onsets, so they are scaled as those were.
    if len(onsets) > 1 and np.ptp(seconds) and not 0.5 < np.ptp(onsets) / np.ptp(seconds) < 2:
        durations *= np.ptp(seconds) / np.ptp(onsets)
    return seconds, durations


def _marker_names(labels: pd.DataFrame, requested: set[str]) -> list[list[str]]:
    """Return each event's main name (its text), followed by its other names (its aliases).

    `labels` has a row for each event. A row's first filled cell is the event's type, and the other
    cells are its values. The text is normally the type. Classes are assigned by text, so rows of
    different classes need different texts. For example, take the rows (cue, left) and (cue, right).
    If `requested` contains `left` and `right`, the texts are `cue/left` and `cue/right`.

    `requested` contains the entries of `data.events`, which may also be written as `cue/left`. An
    entry that equals the type of some row is never matched against the values.
    """
    rows = [[cell for cell in row if cell] for row in labels.to_numpy().tolist()]
    requested_values = requested - {row[0] for row in rows}
    full_names, type_by_full_name = [], {}
    for kind, *values in rows:
        chosen = {v for v in values if v in requested_values or f"{kind}/{v}" in requested}
        full_name = "/".join([kind, *sorted(chosen)])
        full_names.append(full_name)
        type_by_full_name[full_name] = kind
    n_variants = Counter(type_by_full_name.values())

    names = []
    for row, full_name in zip(rows, full_names, strict=True):
        kind = row[0]
        needs_full_name = n_variants[kind] > 1 or (full_name != kind and full_name in requested)
        names.append([full_name, *row] if needs_full_name else row)
    return names


def _stage_names(labels: pd.DataFrame, content: Content, config: Files) -> list[str]:
    """Return a name such as `left/cue` for each row, if every trial has a row for each stage.

    The stages may be a fixation, a cue and the task, for example. A name joins the row's first two
    label columns. If the table has no such stages, every name is empty. If there are stages but
    `data.events` contains none of the names, `content` gets a note on how to choose a stage.
    """
    if labels.shape[1] < 2:
        return [""] * len(labels)
    first, second = labels.columns[:2]
    for class_title, stage_title in ((first, second), (second, first)):
        rows = labels[labels[class_title] != ""]
        stages = _repeating_stages(rows[class_title], rows[stage_title])
        if not stages:
            continue
        names = (labels[first] + "/" + labels[second]).where(labels[class_title] != "", "")
        if not set(names) & set(config.markers):
            content.notes.append(
                f"each trial seems to have {len(stages)} events, one for each of its stages. The "
                f"column '{stage_title}' names them: {format_list(stages, 6)}. To cut the trials "
                "at only one stage, write each marker in data.events as the values of two "
                f"columns, {first}/{second}. An example is {names[rows.index[1]]}."
            )
        return names.tolist()
    return [""] * len(labels)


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
    flag_titles = [title for title in table if set(table[title]) == {"0", "1"}]
    if len(flag_titles) < 2:
        return column_markers(table.iloc[:, -1].to_numpy(), sfreq)
    markers = []
    for title in flag_titles:
        spans = column_markers(table[title].to_numpy(), sfreq)
        markers += [span._replace(text=title) for span in spans if span.text == "1"]
    return markers


def _choose_columns(
    role: str, likely: list[str], table: pd.DataFrame, path: Path, config: Files
) -> list[str]:
    """Return the titles of the columns to use for `role`, which is "onsets" or "labels".

    The column that the user chose is used if there is one, and otherwise the `likely` columns. A
    SettingMismatchError is raised if the chosen column is missing, or if there is no column to use.
    """
    requested = (config.variable_for(role) or "").casefold()
    if requested in table or (likely and not requested):
        return [requested] if requested else likely
    usual_title = "onset" if role == "onsets" else "trial_type"
    missing = requested or usual_title
    key = key_for_role(config, role)
    raise SettingMismatchError(
        f"{path} has no column '{missing}'. Set data.{key} to the column that contains the "
        f"{role}. {suggestion(missing, table)}",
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
