"""Files that describe a recording: BIDS tables, and the competition's label files."""

import re
from pathlib import Path

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats import reader
from mi_lightning.data.formats.content import Content, Marker, Misfit, as_text
from mi_lightning.data.formats.tables.delimited import read_records
from mi_lightning.data.names import channel_key
from mi_lightning.data.sources.files.finding import walk
from mi_lightning.data.sources.files.labels import UNKNOWN_CUE
from mi_lightning.errors import UserError, listing, suggestion

_LABEL_COLUMNS = ("trial_type", "value", "label", "class", "marker", "event", "description")


def tables(path: Path) -> dict[str, Path]:
    """The recording's own `_events` and `_channels` tables."""
    stem = re.sub(r"(_split-\d+)?(_eeg|_raw)?\.\w+(\.gz)?$", "", path.name)
    candidates = [
        (kind, path.with_name(f"{name}_{kind}.{ending}"))
        for kind in ("events", "channels")
        for name in (re.sub(r"_run-\d+", "", stem), stem, path.stem)
        for ending in ("csv", "tsv")
    ]
    return {kind: table for kind, table in candidates if table.is_file()}


def apply(content: Content, tables: dict[str, Path], config: Files) -> None:
    if "events" in tables and content.signal.ndim == 2:
        content.markers = _events(tables["events"], config.label_column)
    if "channels" in tables and content.channels:
        rows = {channel_key(r.get("name", "")): r for _, r in read_records(tables["channels"])}
        listed = [rows.get(channel_key(name), {}) for name in content.channels]
        kinds = content.kinds or ["eeg"] * len(listed)
        content.kinds = [
            re.sub("^[hv]eog", "eog", as_text(row.get("type", "")).lower() or kind)
            for row, kind in zip(listed, kinds, strict=True)
        ]
        if bad := [row["name"] for row in listed if row.get("status", "").lower() == "bad"]:
            content.notes.append(f"marked bad, but kept: {listing(bad)}. See data.channels.")


def _events(path: Path, column: str | None) -> list[Marker]:
    markers = []
    for line, row in read_records(path):
        columns = [column.casefold()] if column else [c for c in _LABEL_COLUMNS if c in row]
        for needed in ("onset", *(columns or ["trial_type"])):
            if needed not in row:
                message = f"{path} has no column '{needed}'. {suggestion(needed, row)}"
                raise UserError(message) if needed == "onset" else Misfit(message, "label_column")
        if not (names := [name for c in columns if (name := as_text(row[c]))]):
            continue
        try:
            onset = float(as_text(row["onset"]).replace(",", "."))
            duration = float(as_text(row.get("duration", "")).replace(",", ".") or 0)
        except ValueError:
            raise UserError(f"{path}, line {line}: onset and duration must be seconds.") from None
        markers.append(
            Marker(names[0], onset, duration if duration > 0.25 else None, (*names[1:],))
        )
    return markers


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
