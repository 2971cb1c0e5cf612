"""This module adds events, labels and channels to a recording from separate files (sidecars)."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats import known_suffix, reader_for
from mi_lightning.data.formats.arrays.roles import (
    TRAIN_TEST_WORDS,
    UNOPENED_PICKLE,
    as_array,
    as_texts,
    is_numeric,
    pickle_error,
    suggests_role,
)
from mi_lightning.data.formats.content import (
    Content,
    Marker,
    NoteOnUnusedData,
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
from mi_lightning.data.sources.files.labels import GDF_CUE_BASE, GDF_UNKNOWN_CUE, classes_of_markers
from mi_lightning.data.sources.files.sidecar_detection import LABEL_ROLES, Sidecars
from mi_lightning.data.sources.files.walking import walk
from mi_lightning.errors import UserError, format_list


def with_sidecar_variables(
    variables: dict[str, Any], sidecars: Sidecars, config: Files
) -> dict[str, Any]:
    """Return an EEG file's variables, with any missing ones added from its sidecars.

    A sidecar is a separate file with one kind of information, such as the labels or the channel
    names. Tables of timed events are not read here, but by `apply_sidecars`.

    Args:
        variables: The EEG file's own variables. They are not changed.
        sidecars: The path of each sidecar, by its kind.
        config: The data settings.
    """
    own = dict(variables)
    added: dict[str, Any] = {}
    for kind in ("labels", "markers", "onsets", "channels", "sfreq", "time"):
        path = sidecars.get(kind)
        if not path or path == sidecars.get("events"):
            continue
        # A file named `labels` or `markers` is read here only if it is a plain list of labels.
        holds_labels = kind in ("labels", "markers")
        if holds_labels and is_event_table(path):
            continue
        already_present = _variables_of_kind(own, "labels" if holds_labels else kind)
        if kind == "labels" and config.label_file:
            # The user chose this label file, so it replaces the EEG file's own labels.
            for name in already_present:
                # Keep a variable whose name suggests that it lists the channels, not the classes.
                if not suggests_role(name, "channels"):
                    del own[name]
            added |= _read_sidecar_variables(path, kind, config)
        elif not already_present:
            added |= _read_sidecar_variables(path, kind, config)
        elif kind == "labels" and known_suffix(path) == ".mat":
            # The EEG file has labels, but perhaps only those of its training trials.
            own |= _missing_test_labels(already_present, reader_for(path).variables(path))
    return added | own


def _variables_of_kind(variables: dict[str, Any], kind: str) -> dict[str, Any]:
    """Return the variables whose names suggest one `kind` of information, such as "labels".

    Some names, such as `y`, can also mean the signal. Such a variable counts only if it is a
    vector.
    """
    found = {}
    for name, value in variables.items():
        if not suggests_role(name, kind):
            continue
        if not suggests_role(name, "signal") or as_array(value).ndim == 1:
            found[name] = value
    return found


def _read_sidecar_variables(path: Path, kind: str, config: Files) -> dict[str, Any]:
    """Return the variables in a file that supplies one `kind` of information, such as "labels".

    A single variable is returned under the name `kind`, unless the user's settings refer to it by
    its own name.
    """
    if is_table(path):
        # A file named `markers` also holds class labels, so look for a column of labels in it.
        column_kind = "labels" if kind == "markers" else kind
        return {kind: _read_value_list(path, column_kind)}
    variables = reader_for(path).variables(path)
    if any(value is UNOPENED_PICKLE for value in variables.values()):
        raise pickle_error(path, path.stem)
    if len(variables) == 1 and config.variable_for(kind) not in variables:
        return {kind: next(iter(variables.values()))}
    return variables


def _missing_test_labels(own: dict[str, Any], published: dict[str, Any]) -> dict[str, Any]:
    """Return the test labels that a BCI competition left out of its data file and published later.

    Args:
        own: The label variables of the data file.
        published: The variables of the file that was published later.
    """
    labels = {}
    # Case 1: `own` has only `y_train`, for example, and `published` has `y_test`.
    own_subsets = {word for name in own for word in split_words(name) if word in TRAIN_TEST_WORDS}
    if own_subsets:
        missing_subsets = TRAIN_TEST_WORDS - own_subsets
        for name, value in published.items():
            if missing_subsets & set(split_words(name)):
                labels[name] = value

    # Case 2: a vector in `own` has NaN for its test trials, and `published` has the whole vector.
    published_arrays = [as_array(value) for value in published.values()]
    for name, value in own.items():
        for complete in published_arrays:
            partial = as_array(value)
            is_comparable = partial.shape == complete.shape and is_numeric(partial)
            if is_comparable and (np.isnan(partial) | (partial == complete)).all():
                labels[name] = complete
    return labels


def _read_value_list(path: Path, kind: str) -> np.ndarray:
    """Read a list of values of one `kind`, such as "labels" or "channels", from a text table.

    The values may be all on one line, or one on each line. If a column's name suggests `kind`, only
    that column is read. Without such a column, a table of numbers is returned whole, and a table
    that contains text gives only its last column.
    """
    # A list that was copied from Markdown text may have lines of three backticks around it.
    lines = [line.strip(" \t,;") for line in read_lines(path) if not line.startswith("```")]
    rows = [_split_unquoted(line) for line in lines if line]
    if len(rows) == 1:  # All values are on one line. If they have no separator, split at spaces.
        cells = rows[0] if len(rows[0]) > 1 else rows[0][0].split()
        rows = [[cell] for cell in cells]
    rows = _keep_named_column(rows, kind)
    try:
        return np.array(rows, float).squeeze()
    except ValueError:
        return np.array([row[-1] for row in rows])


def _keep_named_column(rows: list[list[str]], kind: str) -> list[list[str]]:
    """Keep only the cells below a header that suggests `kind`, such as `label` for "labels".

    The header may be in any of the first ten rows. If there is none, `rows` is returned unchanged.
    """
    for index, row in enumerate(rows[:10]):
        columns = [column for column, cell in enumerate(row) if suggests_role(cell, kind)]
        if not columns:
            continue
        rows_below = rows[index + 1 :]
        # The first row is accepted as a header. A later row may just be data, so it is accepted
        # only if it is as wide as the last row and is never repeated.
        is_header = index == 0 or (len(row) == len(rows[-1]) and row not in rows_below)
        if is_header:
            # Count the column from the right, because the header may be shorter than the rows. For
            # example, the header ["label"] may stand above ["0", "left"], with a row number.
            n_from_right = len(row) - columns[0]
            column_cells = []
            for cells in rows_below:
                position = max(len(cells) - n_from_right, 0)  # A short row gives its first cell.
                column_cells.append([cells[position]])
            return column_cells
    return rows


def _split_unquoted(line: str) -> list[str]:
    """Split a line at commas, semicolons and tabs, and remove the quotes around each cell."""
    return [cell.strip("\"'") for cell in re.split(r"\s*[,;\t]\s*", line)]


def apply_sidecars(
    content: Content, sidecars: Sidecars, config: Files, is_array_file: bool
) -> None:
    """Update a recording's markers and channels from its sidecars.

    A sidecar is a separate file that belongs to the recording, such as a table of events.

    Args:
        content: The recording, which is changed in place.
        sidecars: Its sidecars.
        config: The data settings.
        is_array_file: Whether the recording's file is a file of named arrays, such as MAT or NPZ.
    """
    role = next((role for role in LABEL_ROLES if role in sidecars), None)
    if role:
        _apply_label_sidecar(content, role, sidecars[role], config, is_array_file)
        if content.signal.ndim == 2:
            # The new markers may report places where the continuous signal is interrupted.
            content.add_interruptions(content.markers)
    if "channel_table" in sidecars:
        _apply_channel_table(content, sidecars["channel_table"])


def _apply_label_sidecar(
    content: Content, role: str, path: Path, config: Files, is_array_file: bool
) -> None:
    """Replace a recording's markers by those in a separate file, if that file should be used.

    Args:
        content: The recording, which is changed in place.
        role: What the separate file's name says that it holds: "events", "markers" or "labels".
        path: The separate file.
        config: The data settings.
        is_array_file: Whether the recording's file is a file of named arrays, such as MAT or NPZ.
    """
    is_continuous = content.signal.ndim == 2
    # A table that is named `events` always replaces a continuous recording's own markers.
    if is_continuous and role == "events":
        content.markers = read_events(path, content, config)
        return

    # The separate file is either a table with event times, or a plain list of labels.
    has_event_times = is_continuous and is_event_table(path, content)
    # For a file of arrays, `with_sidecar_variables` has dealt with a plain list before this call.
    # The markers are then complete, and only the note for the user remains to be added.
    was_already_used = is_array_file and bool(content.markers) and not has_event_times
    if was_already_used:
        content.notes.append(
            f"the file is read together with {path.name}, a separate file for its labels or "
            "markers."
        )
        return

    # If the recording's own markers give classes, keep them, unless the user chose a label file.
    class_by_own_marker, _ = classes_of_markers(
        content.markers,
        run="",  # The EEG run's name is not known here.
        config=config,
        is_cut_into_trials=content.signal.ndim == 3,
    )
    if class_by_own_marker and not config.label_file:
        note = (
            f"the file has labels of its own, so {path.name} is not used. To use that file "
            "instead, set data.label_file to its name."
        )
        content.notes.append(NoteOnUnusedData(note))
        return

    if has_event_times:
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
    else:  # This is a file of arrays, such as MAT.
        labels = as_array(_read_sidecar_variables(path, "labels", config).get("labels", []))
    shape = content.signal.shape  # (trial, channel, sample) or (channel, sample)
    has_label_per_trial = len(shape) == 3 and labels.shape == (shape[0],)
    has_label_per_sample = len(shape) == 2 and labels.shape == (shape[1],)
    has_label_per_marker = labels.shape == (len(content.markers),)
    if has_label_per_trial:
        return list(map(Marker, as_texts(labels)))
    if has_label_per_sample:
        return column_markers(labels, content.effective_sfreq(config))
    if has_label_per_marker:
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
    # A scale converts a channel's stored values to microvolts. It is NaN if the unit is unknown.
    own_scales = content.microvolts
    table_scales = [microvolts_in(row.get("units")) for row in rows]
    content.microvolts = np.where(np.isnan(own_scales), table_scales, own_scales)
    bad = [row["name"] for row in rows if row.get("status", "").lower() == "bad"]
    if bad:
        content.notes.append(
            f"these channels are marked bad, but kept: {format_list(bad)}. To exclude them, list "
            "the other channels in data.channels."
        )


def bci_competition_label_file(path: Path, root: Path) -> Path | None:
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


def apply_bci_competition_labels(content: Content, path: Path, root: Path, labelled: bool) -> None:
    """Replace the "unknown" cues of a BCI competition's evaluation file by their true classes.

    Args:
        content: The recording, whose markers are changed in place.
        path: The GDF file.
        root: The `data.path` of the config, under which the label file may be.
        labelled: Whether it is an error if the label file is missing.
    """
    unknown = [
        index for index, marker in enumerate(content.markers) if marker.text == GDF_UNKNOWN_CUE
    ]
    if not unknown:
        return
    label_file = bci_competition_label_file(path, root)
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
            f"{label_file} has no variable 'classlabel', so it is not the competition's label file "
            f"for {path.name}. It may be a signal file with the same name. Its variables are: "
            f"{format_list(map(repr, variables), 8)}. Put the label file in the folder of "
            f"{path.name}."
        )
    labels = np.ravel(variables["classlabel"])
    if len(labels) != len(unknown) or not np.isin(labels, (1, 2, 3, 4)).all():
        raise UserError(
            f"{label_file} does not fit {path.name}. The recording has {len(unknown)} trials of "
            "unknown class (cue code 783), and each needs a label from 1 to 4. The file has "
            f"labels for {len(labels)} trials, with the values "
            f"{format_list(np.unique(labels), 8)}. Use the competition's label file for this "
            "recording."
        )
    for index, label in zip(unknown, labels, strict=True):
        code = str(GDF_CUE_BASE + int(label))
        content.markers[index] = content.markers[index]._replace(text=code)
