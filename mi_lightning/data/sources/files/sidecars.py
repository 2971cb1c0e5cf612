"""Adds to a recording what the files beside it say: events, labels and channels."""

import re
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats import reader, suffix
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
    as_text,
    column_markers,
    microvolts_in,
    words,
)
from mi_lightning.data.names import channel_key
from mi_lightning.data.sources.files.event_tables import (
    is_table,
    lines_of,
    lists_events,
    read_events,
    rows_of,
)
from mi_lightning.data.sources.files.labels import UNKNOWN_CUE, classes_of
from mi_lightning.data.sources.files.sidecar_detection import Beside
from mi_lightning.data.sources.files.walking import walk
from mi_lightning.errors import UserError, listing


def variables(own: dict[str, Any], beside: Beside, config: Files) -> dict[str, Any]:
    """A file's variables, and what it lacks from the files beside it."""
    held: dict[str, Any] = {}
    for role in ("labels", "markers", "onsets", "channels", "sfreq", "time"):
        path = beside.get(role)
        kind = "labels" if role == "markers" else role
        if not path or path == beside.get("events") or (kind == "labels" and lists_events(path)):
            continue
        named = (name for name in own if rank(name, kind) is not None)
        # `y` may be the signal too.
        known = [n for n in named if rank(n, "signal") is None or as_array(own[n]).ndim == 1]
        if role == "labels" and config.label_file:  # which overrules the file's own labels
            own = {
                n: v for n, v in own.items() if n not in known or rank(n, "channels") is not None
            }
        elif known:
            if role == "labels" and suffix(path) == ".mat":
                own = own | _withheld({n: own[n] for n in known}, reader(path).variables(path))
            continue
        more = {role: _column(path, kind)} if is_table(path) else reader(path).variables(path)
        if any(value is PICKLED for value in more.values()):
            raise pickled(path, path.stem)
        is_nameless = len(more) == 1 and config.named(role) not in more
        held |= {role: next(iter(more.values()))} if is_nameless else more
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
    lines = filter(None, (line.strip(" \t,;") for line in lines_of(path) if line[:3] != "```"))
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
    has_onsets = path and content.signal.ndim == 2 and lists_events(path, content)
    if path and "events" in beside and content.signal.ndim == 2:
        content.markers = read_events(path, content, config)
    elif path and (has_onsets or not of_arrays or not content.markers):
        has_own = classes_of(content.markers, "", config, content.signal.ndim == 3)[0]
        if has_own and not config.label_file:
            content.notes.append(f"has labels of its own, so {path.name} is not used.")
        else:
            content.markers = (read_events if has_onsets else _labels)(path, content, config)
            content.notes.append(f"its labels are in {path.name}.")
    elif path:
        content.notes.append(f"is read together with {path.name}.")
    if path and content.signal.ndim == 2:
        content.add_breaks(content.markers)
    if "channel_table" in beside:
        _describe_channels(content, beside["channel_table"])


def _labels(path: Path, content: Content, config: Files) -> list[Marker]:
    """One for each trial, for each sample, or for each cue of the file's only kind."""
    labels = (
        _column(path, "labels")
        if is_table(path)
        else as_array(variables({}, {"labels": path}, config).get("labels", []))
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
