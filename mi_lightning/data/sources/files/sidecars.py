"""Adds to a recording what the files beside it say: events, labels and channels."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.config.data import Files
from mi_lightning.data.formats import READERS, clock, reader, suffix
from mi_lightning.data.formats.arrays.roles import (
    PICKLED,
    SPLITS,
    as_array,
    is_numeric,
    pickled,
    rank,
    texts,
)
from mi_lightning.data.formats.content import (
    Content,
    Marker,
    Misfit,
    as_text,
    column_markers,
    joins,
    microvolts_in,
    words,
)
from mi_lightning.data.formats.onsets import in_seconds
from mi_lightning.data.formats.tables.delimited import records, text_lines
from mi_lightning.data.names import channel_key
from mi_lightning.data.sources.files.labels import UNKNOWN_CUE, classes_of
from mi_lightning.data.sources.files.sidecar_detection import Beside
from mi_lightning.data.sources.files.walking import walk
from mi_lightning.errors import UserError, listing, suggestion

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
    lines = _lines(path)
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


def _lines(path: Path) -> list[str]:
    if suffix(path) == ".xlsx":
        return next(iter(reader(path).sheets(path).values()))
    return text_lines(path)[0]


def _is_table(path: Path) -> bool:
    return READERS[suffix(path) or ""] in ("text", "xlsx")


def _lists_events(path: Path, content: Content | None = None) -> bool:
    """Whether it has onsets, or several columns and a row for each sample."""
    rows = [row for _, row in rows_of(path)] if _is_table(path) else []
    if not rows or len(rows[0]) < 2:
        return False
    is_timed = any(re.fullmatch(form, title) for form in _ONSET_COLUMN for title in rows[0])
    return is_timed or bool(content and len(rows) == content.signal.shape[-1])


def variables(own: dict[str, Any], beside: Beside) -> dict[str, Any]:
    """A file's variables, and what it lacks from the files beside it."""
    held: dict[str, Any] = {}
    for role in ("labels", "markers", "onsets", "channels", "sfreq", "time"):
        path = beside.get(role)
        kind = "labels" if role == "markers" else role
        if not path or path == beside.get("events") or (kind == "labels" and _lists_events(path)):
            continue
        named = (name for name in own if rank(name, kind) is not None)
        # `y` may be the signal too.
        if known := [n for n in named if rank(n, "signal") is None or as_array(own[n]).ndim == 1]:
            if role == "labels" and suffix(path) == ".mat":
                own = own | _withheld({n: own[n] for n in known}, reader(path).variables(path))
            continue
        more = {role: _column(path, kind)} if _is_table(path) else reader(path).variables(path)
        if any(value is PICKLED for value in more.values()):
            raise pickled(path, path.stem)
        held |= {role: next(iter(more.values()))} if len(more) == 1 else more
    return held | own


def _withheld(own: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """The labels of a split that has none, or all of those that have NaN for the test trials."""
    splits = {word for name in own for word in words(name)} & SPLITS
    found = {n: v for n, v in later.items() if splits and SPLITS & set(words(n)) - splits}
    for name, whole in product(own, map(as_array, later.values())):
        part = as_array(own[name])
        if (
            part.shape == whole.shape
            and is_numeric(part)
            and (np.isnan(part) | (part == whole)).all()
        ):
            found[name] = whole
    return found


def _column(path: Path, role: str) -> np.ndarray:
    """A list of values, on one line or one to a line, with or without a title."""
    lines = filter(None, (line.strip(" \t,;") for line in _lines(path) if line[:3] != "```"))
    rows = [[cell.strip("\"'") for cell in re.split(r"\s*[,;\t]\s*", line)] for line in lines]
    if len(rows) == 1:
        rows = [[cell] for cell in (rows[0] if len(rows[0]) > 1 else rows[0][0].split())]
    for number, row in enumerate(rows[:10]):  # the title may have other lines above it
        titles = [i for i, cell in enumerate(row) if rank(cell, role) is not None]
        if titles and (not number or (len(row) == len(rows[-1]) and row not in rows[number + 1 :])):
            rows = [cells[titles[0] - len(row) :][:1] for cells in rows[number + 1 :]]
            break
    try:
        return np.array(rows, float).squeeze()
    except ValueError:
        return np.array([row[-1] for row in rows])


def apply(content: Content, beside: Beside, config: Files, of_arrays: bool) -> None:
    """A file `of_arrays` has had the `variables` beside it already."""
    path = next((beside[role] for role in ("events", "markers", "labels") if role in beside), None)
    lists_events = path and content.signal.ndim == 2 and _lists_events(path, content)
    if path and "events" in beside and content.signal.ndim == 2:
        content.markers = _events(path, content, config)
    elif path and (lists_events or not of_arrays or not content.markers):
        if classes_of(content.markers, "", config, content.signal.ndim == 3)[0]:
            content.notes.append(f"has labels of its own, so {path.name} is not used.")
        else:
            content.markers = (_events if lists_events else _labels)(path, content, config)
            content.notes.append(f"its labels are in {path.name}.")
    elif path:
        content.notes.append(f"is read together with {path.name}.")
    if path and content.signal.ndim == 2:
        content.gaps = sorted({*content.gaps, *joins(content.markers)})
    if "channel_table" in beside:
        _describe_channels(content, beside["channel_table"])


def _labels(path: Path, content: Content, config: Files) -> list[Marker]:
    """One for each trial, for each sample, or for each cue of the file's only kind."""
    labels = (
        _column(path, "labels")
        if _is_table(path)
        else as_array(variables({}, {"labels": path}).get("labels", []))
    )
    if content.signal.ndim == 3 and labels.shape == content.signal.shape[:1]:
        return list(map(Marker, texts(labels)))
    if content.signal.ndim == 2 and labels.shape == content.signal.shape[1:]:
        return column_markers(labels, content.rate(config))
    if labels.shape == (len(content.markers),):
        return [
            m._replace(text=text) for m, text in zip(content.markers, texts(labels), strict=True)
        ]
    raise UserError(
        f"{path} has {labels.size} labels, but its recording is {content.signal.shape}, with "
        f"{len(content.markers)} markers. Give one for each trial or sample, or a table with the "
        "columns onset and label."
    )


def _describe_channels(content: Content, path: Path) -> None:
    rows = {channel_key(row.get("name", "")): row for _, row in rows_of(path)}
    if not content.channels and len(rows) == content.signal.shape[-2]:
        content.channels = [row["name"] for row in rows.values()]
    if not content.channels:
        return
    listed = [rows.get(channel_key(name), {}) for name in content.channels]
    if unlisted := [name for name, row in zip(content.channels, listed, strict=True) if not row]:
        content.notes.append(f"its table of channels has no row for {listing(unlisted, 8)}.")
    kinds = content.kinds or ["eeg"] * len(listed)
    content.kinds = [
        re.sub("^[hv]eog", "eog", as_text(row.get("type", "")).lower() or kind)
        for row, kind in zip(listed, kinds, strict=True)
    ]
    units = [microvolts_in(row.get("units")) for row in listed]
    content.microvolts = np.where(np.isnan(content.microvolts), units, content.microvolts)
    if bad := [row["name"] for row in listed if row.get("status", "").lower() == "bad"]:
        content.notes.append(f"marked bad, but kept: {listing(bad)}. See data.channels.")


def _events(path: Path, content: Content, config: Files) -> list[Marker]:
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
    onsets = _numbers(table[onset], path)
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
    return [
        Marker(text, at, duration if duration > 0.25 else None, tuple(aliases))
        for (text, *aliases), at, duration in zip(
            names, seconds.tolist(), durations.tolist(), strict=True
        )
    ]


def _marker_names(table: pd.DataFrame, wanted: set[str]) -> list[list[str]]:
    """Each row's text, and then its aliases.

    Classes go by text, so a type whose rows differ in a wanted value becomes `type/value`.
    """
    names = [[name for name in row if name] for row in table.to_numpy().tolist()]
    rows = [(row, "/".join([row[0], *sorted(wanted.intersection(row[1:]))])) for row in names]
    kinds = Counter({full: row[0] for row, full in rows}.values())
    return [[full, *row] if kinds[row[0]] > 1 else row for row, full in rows]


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
    raise Misfit(f"{path} has no column '{needed}' (data.{key}). {suggestion(needed, table)}", key)


def _numbers(column: pd.Series, path: Path) -> np.ndarray:
    if column.str.contains(":").all():
        return clock.stamps(column)
    plain = column.str.replace(",", ".").str.normalize("NFKC")
    if (odd := ~np.isfinite(pd.to_numeric(plain, errors="coerce").astype(float))).any():
        raise UserError(f"{path}, line {odd.idxmax()}: {column.name} must be a number.")
    return np.array(list(map(float, plain)))


def label_files(path: Path, root: Path) -> list[Path]:
    """MAT files of the same name: under data.path, or in a folder of labels next to the file."""
    near = [p for folder in path.parents[:2] for p in sorted(folder.glob("*[lL]abel*/*"))]
    candidates = [*sorted(path.parent.iterdir()), *near, *(walk(root) if root.is_dir() else ())]
    return [p for p in candidates if p.name.lower() == f"{path.stem}.mat".lower()][:1]


def reveal_cues(content: Content, path: Path, root: Path, labelled: bool) -> None:
    """The competition's evaluation files give every cue one code, and its class elsewhere."""
    hidden = [index for index, marker in enumerate(content.markers) if marker.text == UNKNOWN_CUE]
    found = label_files(path, root) if hidden else []
    if not found:
        if hidden and labelled:
            raise UserError(
                f"The {len(hidden)} cues of {path} are code 783, 'unknown'. Put the competition's "
                f"label file {path.stem}.mat, which holds 'classlabel', beside it."
            )
        return
    held = reader(found[0]).variables(found[0])
    if "classlabel" not in held:
        raise UserError(
            f"{found[0]} is a signal file, with {listing(held, 8)}. {path.name} needs the label "
            "file of that name, with 'classlabel'."
        )
    labels = np.ravel(held["classlabel"])
    if len(labels) != len(hidden) or not np.isin(labels, (1, 2, 3, 4)).all():
        raise UserError(
            f"{found[0]} has {len(labels)} labels ({listing(np.unique(labels), 8)}), but "
            f"{path.name} needs {len(hidden)}, from 1 to 4: one for each cue 783."
        )
    for index, label in zip(hidden, labels, strict=True):
        content.markers[index] = content.markers[index]._replace(text=str(768 + int(label)))
