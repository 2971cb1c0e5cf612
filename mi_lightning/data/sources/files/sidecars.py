"""This module adds events, labels and channels to a recording from separate files (sidecars)."""

import re
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats import known_suffix, reader_for
from mi_lightning.data.formats.arrays.roles import (
    PICKLED,
    SPLIT_WORDS,
    as_array,
    as_texts,
    is_numeric,
    pickle_error,
    suggests_role,
)
from mi_lightning.data.formats.content import (
    Content,
    Marker,
    UnusedNote,
    as_text,
    column_markers,
    microvolts_in,
    split_words,
)
from mi_lightning.data.names import channel_key
from mi_lightning.data.sources.files.event_tables import (
    is_event_table,
    is_table,
    read_events,
    read_lines,
    read_rows,
)
from mi_lightning.data.sources.files.labels import GDF_CUE_BASE, UNKNOWN_CUE, classes_of_markers
from mi_lightning.data.sources.files.sidecar_detection import LABEL_ROLES, Sidecars
from mi_lightning.data.sources.files.walking import walk
from mi_lightning.errors import UserError, format_list


def with_sidecar_variables(
    variables: dict[str, Any], sidecars: Sidecars, config: Files
) -> dict[str, Any]:
    """Add the variables in a file's sidecars to the file's own variables.

    A sidecar is a separate file that supplies one role, such as the labels or the channel names. It
    is used only if the file has no variable for that role. The exception is `data.label_file`,
    which replaces the file's own labels. Tables of events are left for `apply_sidecars`.

    Args:
        variables: The file's own variables. They are not changed.
        sidecars: The file's sidecars.
        config: The data settings.

    Returns:
        The variables of the file and of its sidecars.
    """
    own = dict(variables)
    added: dict[str, Any] = {}
    for role in ("labels", "markers", "onsets", "channels", "sfreq", "time"):
        path = sidecars.get(role)
        if not path or path == sidecars.get("events"):
            continue
        variable_role = "labels" if role == "markers" else role
        if variable_role == "labels" and is_event_table(path):
            continue
        existing = {n: v for n, v in own.items() if _has_role(n, v, variable_role)}
        if role == "labels" and config.label_file:
            for name in existing:
                if not suggests_role(name, "channels"):  # `labels` may also name the channels.
                    del own[name]
        elif existing:
            if role == "labels" and known_suffix(path) == ".mat":
                own |= _withheld_labels(existing, reader_for(path).variables(path))
            continue
        added |= _read_sidecar_variables(path, role, variable_role, config)
    return added | own


def _has_role(name: str, value: Any, role: str) -> bool:
    """Return whether a variable's name suggests `role`, such as "labels".

    Some names, such as `y`, can also mean the signal. Such a variable counts only if it is a
    vector.
    """
    if not suggests_role(name, role):
        return False
    return not suggests_role(name, "signal") or as_array(value).ndim == 1


def _read_sidecar_variables(
    path: Path, role: str, variable_role: str, config: Files
) -> dict[str, Any]:
    """Read the variables in a sidecar, which is a separate file that belongs to a recording.

    `role` says what the file supplies. In a text table, `variable_role` chooses the column by its
    title. The two differ only for a file of "markers", whose column is that of the "labels".

    If there is only one variable, it is renamed to `role`, such as "labels". It keeps its name if
    the user's settings refer to that name.
    """
    if is_table(path):
        return {role: _read_value_list(path, variable_role)}
    variables = reader_for(path).variables(path)
    if any(value is PICKLED for value in variables.values()):
        raise pickle_error(path, path.stem)
    if len(variables) == 1 and config.variable_for(role) not in variables:
        return {role: next(iter(variables.values()))}
    return variables


def _withheld_labels(own: dict[str, Any], published: dict[str, Any]) -> dict[str, Any]:
    """Return the test labels that a competition omitted from its data file and published later.

    `own` contains the label variables of the data file, and `published` the variables of the later
    file. There are two cases. `published` may contain the labels of another part of the data, such
    as `y_test` if `own` contains only `y_train`. Or a vector in `own` may have NaN for its test
    trials, and `published` contains the complete vector.
    """
    own_splits = {word for name in own for word in split_words(name)} & SPLIT_WORDS
    labels = {}
    if own_splits:
        other_splits = SPLIT_WORDS - own_splits
        labels = {n: v for n, v in published.items() if other_splits & set(split_words(n))}
    for name, complete in product(own, map(as_array, published.values())):
        partial = as_array(own[name])
        is_comparable = partial.shape == complete.shape and is_numeric(partial)
        if is_comparable and (np.isnan(partial) | (partial == complete)).all():
            labels[name] = complete
    return labels


def _read_value_list(path: Path, role: str) -> np.ndarray:
    """Read a list of values from a file. The values may be all on one line, or one on each line.

    If a column's title suggests `role`, only that column is read. Otherwise numbers are read as a
    whole array, and text is read from the last column.
    """
    lines = [line.strip(" \t,;") for line in read_lines(path) if not line.startswith("```")]
    rows = [_split_unquoted(line) for line in lines if line]
    if len(rows) == 1:
        cells = rows[0] if len(rows[0]) > 1 else rows[0][0].split()
        rows = [[cell] for cell in cells]
    for index, row in enumerate(rows[:10]):  # Other lines may be above the header.
        columns = [column for column, cell in enumerate(row) if suggests_role(cell, role)]
        below = rows[index + 1 :]
        if columns and (index == 0 or (len(row) == len(rows[-1]) and row not in below)):
            # The column is counted from the right, because a column of row numbers has no title.
            from_right = columns[0] - len(row)
            rows = [cells[from_right:][:1] for cells in below]
            break
    try:
        return np.array(rows, float).squeeze()
    except ValueError:
        return np.array([row[-1] for row in rows])


def _split_unquoted(line: str) -> list[str]:
    """Split a line at commas, semicolons and tabs, and remove the quotes around each cell."""
    return [cell.strip("\"'") for cell in re.split(r"\s*[,;\t]\s*", line)]


def apply_sidecars(content: Content, sidecars: Sidecars, config: Files, holds_arrays: bool) -> None:
    """Update a recording's markers and channels from its sidecars.

    A sidecar is a separate file that belongs to the recording, such as a table of events.

    Args:
        content: The recording, which is changed in place.
        sidecars: Its sidecars.
        config: The data settings.
        holds_arrays: Whether the file holds named arrays. If so, `with_sidecar_variables` has
            already added any plain list of labels.
    """
    role = next((role for role in LABEL_ROLES if role in sidecars), None)
    if role:
        _apply_label_sidecar(content, role, sidecars[role], config, holds_arrays)
        if content.signal.ndim == 2:
            content.add_breaks(content.markers)
    if "channel_table" in sidecars:
        _apply_channel_table(content, sidecars["channel_table"])


def _apply_label_sidecar(
    content: Content, role: str, path: Path, config: Files, holds_arrays: bool
) -> None:
    """Set a recording's markers from a sidecar, which is a separate file of events or labels.

    A sidecar with the role "events" always replaces a continuous recording's markers. Any other
    sidecar is used only if the recording has no class markers, or if the user chose that sidecar
    with `data.label_file`.
    """
    is_continuous = content.signal.ndim == 2
    if is_continuous and role == "events":
        content.markers = read_events(path, content, config)
        return
    has_onsets = is_continuous and is_event_table(path, content)
    if holds_arrays and content.markers and not has_onsets:
        content.notes.append(
            f"the file is read together with {path.name}, a separate file for its labels or "
            "markers."
        )
        return
    own_classes, _ = classes_of_markers(content.markers, "", config, content.signal.ndim == 3)
    if own_classes and not config.label_file:
        note = (
            f"the file has labels of its own, so {path.name} is not used. To use that file "
            "instead, set data.label_file to its name."
        )
        content.notes.append(UnusedNote(note))
        return
    if has_onsets:
        content.markers = read_events(path, content, config)
    else:
        content.markers = _markers_from_label_list(path, content, config)
    content.notes.append(
        f"the labels of this recording are read from a separate file, {path.name}."
    )


def _markers_from_label_list(path: Path, content: Content, config: Files) -> list[Marker]:
    """Make markers from a list with a label for each trial, each sample or each existing marker."""
    if is_table(path):
        labels = _read_value_list(path, "labels")
    else:
        labels = as_array(with_sidecar_variables({}, {"labels": path}, config).get("labels", []))
    if content.signal.ndim == 3 and labels.shape == content.signal.shape[:1]:
        return list(map(Marker, as_texts(labels)))
    if content.signal.ndim == 2 and labels.shape == content.signal.shape[1:]:
        return column_markers(labels, content.effective_sfreq(config))
    if labels.shape == (len(content.markers),):
        pairs = zip(content.markers, as_texts(labels), strict=True)
        return [marker._replace(text=text) for marker, text in pairs]
    raise UserError(
        f"{path} has {labels.size} labels, but its recording has the shape {content.signal.shape} "
        f"and {len(content.markers)} markers. Give one label for each trial or sample, or a table "
        "with the columns onset and label."
    )


def _apply_channel_table(content: Content, path: Path) -> None:
    """Set the channel types, and any missing names and units, from a BIDS-style channel table."""
    rows_by_key = {channel_key(row.get("name", "")): row for _, row in read_rows(path)}
    if not content.channels and len(rows_by_key) == content.signal.shape[-2]:
        content.channels = [row["name"] for row in rows_by_key.values()]
    if not content.channels:
        return
    rows = [rows_by_key.get(channel_key(name), {}) for name in content.channels]
    unlisted = [name for name, row in zip(content.channels, rows, strict=True) if not row]
    if unlisted:
        content.notes.append(
            f"its table of channels has no row for {format_list(unlisted, 8)}. To set the types "
            "or units of these channels, add them to that table."
        )
    own_types = content.channel_types or ["eeg"] * len(rows)
    content.channel_types = [
        re.sub("^[hv]eog", "eog", as_text(row.get("type", "")).lower() or own_type)
        for row, own_type in zip(rows, own_types, strict=True)
    ]
    units = [microvolts_in(row.get("units")) for row in rows]
    content.microvolts = np.where(np.isnan(content.microvolts), units, content.microvolts)
    bad = [row["name"] for row in rows if row.get("status", "").lower() == "bad"]
    if bad:
        content.notes.append(
            f"these channels are marked bad, but kept: {format_list(bad)}. To exclude them, list "
            "the other channels in data.channels."
        )


def competition_label_file(path: Path, root: Path) -> Path | None:
    """Find the MAT file with the same name as a GDF file, which holds its true labels.

    Args:
        path: The GDF file.
        root: The `data.path` of the config.

    Returns:
        The first such file in the same folder, in a nearby folder with `label` in its name, or
        anywhere under `root`. It is None if there is none.
    """
    candidates = sorted(path.parent.iterdir())
    for folder in path.parents[:2]:
        candidates += sorted(folder.glob("*[lL]abel*/*"))
    if root.is_dir():
        candidates += walk(root)
    name = f"{path.stem}.mat".lower()
    return next((candidate for candidate in candidates if candidate.name.lower() == name), None)


def apply_competition_labels(content: Content, path: Path, root: Path, labelled: bool) -> None:
    """Replace the "unknown" cues of a BCI competition's evaluation file by their true classes.

    Args:
        content: The recording, whose markers are changed in place.
        path: The GDF file.
        root: The `data.path` of the config, under which the label file may be.
        labelled: Whether it is an error if the label file is missing.
    """
    unknown = [index for index, marker in enumerate(content.markers) if marker.text == UNKNOWN_CUE]
    if not unknown:
        return
    label_file = competition_label_file(path, root)
    if not label_file:
        if labelled:
            raise UserError(
                f"The {len(unknown)} cues of {path} have the code 783, which means 'unknown'. Put "
                f"the competition's label file {path.stem}.mat, which holds 'classlabel', in the "
                "same folder."
            )
        return
    variables = reader_for(label_file).variables(label_file)
    if "classlabel" not in variables:
        raise UserError(
            f"{label_file} is a signal file, with {format_list(variables, 8)}. {path.name} needs "
            "the competition's label file, which has the same name but contains 'classlabel'. "
            f"Put the label file in the folder of {path.name}."
        )
    labels = np.ravel(variables["classlabel"])
    if len(labels) != len(unknown) or not np.isin(labels, (1, 2, 3, 4)).all():
        raise UserError(
            f"{label_file} has {len(labels)} labels ({format_list(np.unique(labels), 8)}), but "
            f"{path.name} needs {len(unknown)}: a label from 1 to 4 for each cue with the code "
            "783 (unknown class). Use the competition's label file for this recording."
        )
    for index, label in zip(unknown, labels, strict=True):
        code = str(GDF_CUE_BASE + int(label))
        content.markers[index] = content.markers[index]._replace(text=code)
