"""This module opens each selected EEG file, and applies the metadata files that lie beside it.

Each format has its own reader. The metadata files are called sidecars.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats import format_of, known_suffix, reader_for
from mi_lightning.data.formats.arrays.layout import contents_from_arrays
from mi_lightning.data.formats.arrays.roles import TRAIN_TEST_WORDS
from mi_lightning.data.formats.content import (
    Content,
    NotARecording,
    NoteOnUnusedData,
    SettingMismatchError,
    split_words,
    unreadable_error,
)
from mi_lightning.data.names import select
from mi_lightning.data.sources.files.discovery import DEFAULT_ID, RecordingFile, find_files
from mi_lightning.data.sources.files.label_files import read_with_neighbour_labels
from mi_lightning.data.sources.files.labels import classes_in_name
from mi_lightning.data.sources.files.sidecar_detection import LABEL_ROLES
from mi_lightning.data.sources.files.sidecars import (
    apply_bci_competition_labels,
    apply_sidecars,
    bci_competition_label_file,
    with_sidecar_variables,
)
from mi_lightning.errors import UserError, format_list

# One file in these formats may hold several subjects or runs.
_FORMATS_WITH_IDS = ("mat", "npy", "hdf5", "text", "xlsx", "fif")
_SESSION_WORDS = TRAIN_TEST_WORDS | {"session", "ses", "day"}
_SUBJECT_NAME = re.compile(r"(?i)(s|p|sub|subj|subject)[\W_]*\d+")


def input_paths(files: list[RecordingFile], config: Files) -> list[Path]:
    """List the paths that reading some recordings depends on.

    Args:
        files: The recordings.
        config: The data settings.

    Returns:
        Each recording's own file, its sidecars (extra files with labels or other details), and any
        other files that belong to it, such as the `.eeg` file of a `.vhdr` header.
    """
    paths = []
    for file in files:
        paths += [file.path, *file.sidecars.values()]
        if known_suffix(file.path) == ".gdf":
            label_file = bci_competition_label_file(file.path, Path(config.path))
            if label_file:
                paths.append(label_file)
        reader = reader_for(file.path)
        if hasattr(reader, "companions"):
            paths += reader.companions(file.path)
    return paths


def read_contents(
    config: Files, labelled: bool, notes: list[str]
) -> Iterator[tuple[RecordingFile, Content, float]]:
    """Read the recordings of the selected subjects and EEG runs, one file at a time.

    Args:
        config: The data settings.
        labelled: Whether labels are required.
        notes: A list that receives notes on the folder as a whole, such as on skipped files.

    Yields:
        A recording's file and identifiers, its content, and the share of all bytes read so far.

    Raises:
        UserError: If no file is a recording, or a requested subject or EEG run does not exist.
    """
    files = _select_files(find_files(config, notes), config)
    sizes = [max(file.path.stat().st_size, 1) if file.path.exists() else 1 for file in files]
    bytes_read, total_bytes = 0, sum(sizes)
    skip_reasons: dict[Path, str] = {}
    label_files: set[Path] = set()
    subjects: set[str] = set()
    runs: set[str] = set()
    column_check = _SameColumnsCheck()
    for file, size in zip(files, sizes, strict=True):
        bytes_read += size
        try:
            with np.errstate(all="ignore"):  # Values that are not finite are reported later.
                contents = _open(file, config, labelled)
        except NotARecording as error:
            skip_reasons[file.path] = str(error)
            continue
        for content in contents:  # One file may contain several recordings.
            if content.separate_label_file:
                label_files.add(content.separate_label_file)
            file_with_ids = _with_ids_from_content(file, content)
            subject, run = file_with_ids.ids["subject"], file_with_ids.ids["run"]
            subjects.add(subject)
            runs.add(run)
            if not (_is_selected(subject, config.subjects) and _is_selected(run, config.runs)):
                continue
            if content.headerless_eeg_columns:  # The file is a table whose columns have no names.
                column_check.check(file_with_ids.name, content.headerless_eeg_columns)
            yield file_with_ids, content, bytes_read / total_bytes
    if len(skip_reasons) == len(files):
        raise UserError("\n".join(list(skip_reasons.values())[:5]))
    for path, reason in skip_reasons.items():
        if path not in label_files:  # A label file is not a recording, but it was used.
            notes.append(NoteOnUnusedData(f"Not used: {reason}"))
    # These calls raise an error for a requested subject or run that no file has.
    select(config.subjects, subjects, "subject")
    select(config.runs, runs, "run")


def _select_files(files: list[RecordingFile], config: Files) -> list[RecordingFile]:
    """Return the files of the requested subjects and EEG runs, judging by the files' paths.

    Some formats can name the subjects inside a file. If the paths of such files show no subject,
    the files are not filtered by subject here. The same applies to EEG runs.
    """
    for key, requested in (("subject", config.subjects), ("run", config.runs)):
        names = {file.ids[key] for file in files}
        paths_show_no_names = names == {DEFAULT_ID}
        may_contain_names = all(format_of(file.path) in _FORMATS_WITH_IDS for file in files)
        if paths_show_no_names and may_contain_names:
            continue
        kept = select(requested, names, key)
        files = [file for file in files if file.ids[key] in kept]
    return files


def _is_selected(name: str, requested: list[str] | None) -> bool:
    """Return whether a subject or an EEG run is among those `requested`. None selects all."""
    return requested is None or any(_names_match(wanted, name) for wanted in requested)


def _names_match(wanted: str, name: str) -> bool:
    """Return whether the requested subject or run `wanted` means `name`, as `1` means `S01`."""
    try:
        select(wanted=[wanted], present=[name], kind="name")
    except UserError:  # `select` raises this if it finds no match.
        return False
    return True


def _with_ids_from_content(file: RecordingFile, content: Content) -> RecordingFile:
    """Return a copy of `file` with the subject, session and EEG run of the recording `content`.

    A file may contain several named recordings, such as the sheets of a workbook. A name such as
    `S3` then becomes the subject, a name such as `day2` the session, and any other name the EEG
    run. A name that contains `test` or `eval` also marks the recording as test data.
    """
    ids, part_name = file.ids | content.ids, content.name_in_file
    if not part_name:
        return replace(file, ids=ids)
    if _SUBJECT_NAME.fullmatch(part_name):
        key = "subject"
    elif _SESSION_WORDS & set(split_words(part_name)):
        key = "session"
    else:
        key = "run"
    if ids[key] == DEFAULT_ID:
        ids[key] = part_name
    else:  # Keep the name that is already known too, as in `ann-S3`.
        ids[key] = f"{ids[key]}-{part_name}"
    official_test = file.official_test or bool(re.search("(?i)test|eval", part_name))
    return replace(file, name=f"{file.name}/{part_name}", ids=ids, official_test=official_test)


class _SameColumnsCheck:
    """Checks that all tables without a header have their EEG in the same columns.

    In such tables, only a column's position can show that it is the same electrode.
    """

    def __init__(self) -> None:
        self._first_name = ""
        self._first_columns: tuple[int, ...] = ()

    def check(self, name: str, columns: tuple[int, ...]) -> None:
        """Raise an error if the file `name` has its EEG in other `columns` than the first file."""
        if not self._first_columns:
            self._first_name, self._first_columns = name, columns
        if columns != self._first_columns:
            both = {*columns, *self._first_columns}
            raise UserError(
                f"Columns {format_list(columns)} of {name} look like EEG, but in "
                f"{self._first_name} the columns {format_list(self._first_columns)} do. The files "
                "have no headers, so they must use the same columns. Say which columns are EEG, "
                f"as in data.variables.signal={min(both)}-{max(both)}."
            )


def _open(file: RecordingFile, config: Files, labelled: bool) -> list[Content]:
    """Read one file and its sidecars, the extra files that give its labels or other details.

    `labelled` says whether labels are required. A reader's failure becomes a `UserError`.
    """
    reader = reader_for(file.path)
    is_array_file = hasattr(reader, "variables")  # such as MAT, NPZ or HDF5
    # If there is a separate table of events, the user's label and onset settings refer to that
    # table. The reader must not look for those names in the EEG file itself.
    file_config = _without_label_settings(config) if "events" in file.sidecars else config
    try:
        if not file.path.stat().st_size:
            raise UserError(f"{file.path} is empty. Remove it, or restore it from a copy.")
        if is_array_file:
            own_variables = reader.variables(file.path)
            variables = with_sidecar_variables(own_variables, file.sidecars, file_config)
            contents = _read_arrays(variables, file, file_config)
        else:
            contents = reader.read(file.path, file_config)
        for content in contents:
            apply_sidecars(content, file.sidecars, config, is_array_file)
            if known_suffix(file.path) == ".gdf":
                apply_bci_competition_labels(content, file.path, Path(config.path), labelled)
    except (UserError, MemoryError):
        raise
    except Exception as error:  # Each library raises its own errors for a damaged file.
        raise unreadable_error(file.path, error) from error
    return contents


def _without_label_settings(config: Files) -> Files:
    """Return a copy of the config without the settings that say where labels and onsets are."""
    variables = config.variables
    if variables:
        variables = variables.model_copy(update={"labels": None, "onsets": None})
    return config.model_copy(update={"label_column": None, "variables": variables})


def _read_arrays(variables: dict[str, Any], file: RecordingFile, config: Files) -> list[Content]:
    """Return a `Content` (signal and markers) for each recording among a file's named arrays.

    If a MAT file has no labels, the other MAT files in its folder are searched for the labels.
    """
    has_label_file = any(kind in file.sidecars for kind in LABEL_ROLES)
    has_one_class_for_whole_file = "label" in file.ids or classes_in_name(file.name, config)
    if has_label_file or has_one_class_for_whole_file or known_suffix(file.path) != ".mat":
        return contents_from_arrays(variables, file.path, config)
    try:
        contents = contents_from_arrays(variables, file.path, config)
    except SettingMismatchError:
        # The config may name a variable that is in the other MAT file.
        labelled_contents = read_with_neighbour_labels(variables, file.path, config)
        if labelled_contents is None:
            raise
        return labelled_contents
    has_own_labels = any(marker.text for content in contents for marker in content.markers)
    if has_own_labels:
        return contents
    return read_with_neighbour_labels(variables, file.path, config) or contents
