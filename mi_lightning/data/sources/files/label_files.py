"""This module finds a recording's label file, by `data.label_file` or by trying nearby files.

It is needed if the label file's name has no word such as `labels`. Nearby files are tried only for
a MAT recording, and only the other MAT files in its folder.
"""

from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from mi_lightning.config.data import Files
from mi_lightning.data.formats import known_suffix, reader_for
from mi_lightning.data.formats.arrays.layout import contents_from_arrays
from mi_lightning.data.formats.arrays.parts import find_recordings
from mi_lightning.data.formats.content import (
    Content,
    NotARecording,
    SettingMismatchError,
    split_words,
)
from mi_lightning.errors import UserError, format_list

_SIGNAL_WORDS = {"s", "x", "cnt", "data", "eeg", "raw", "signal", "signals", "epochs", "trials"}


def is_label_file(path: Path, config: Files) -> bool:
    """Return whether the name of `path` matches the glob `config.label_file`, ignoring case."""
    return fnmatchcase(path.name.lower(), (config.label_file or "").lower())


def configured_label_file(recording: Path, config: Files) -> Path:
    """Find the file in a recording's folder that matches `data.label_file`.

    Args:
        recording: The file with the signal.
        config: The data settings. If `label_file` contains `*`, the two files' names must contain
            the same numbers, as `s1_eeg.mat` and `s1_info.mat` do. If several files match, the one
            whose name shares the most words with the recording's name is chosen.

    Returns:
        The label file.

    Raises:
        SettingMismatchError: If no file fits, or several fit equally well.
    """
    neighbours = [path for path in _neighbours(recording) if known_suffix(path)]
    matches = [path for path in neighbours if is_label_file(path, config)]
    has_wildcard = "*" in str(config.label_file)
    if has_wildcard:
        own_words = set(split_words(recording.stem))
        matches = [path for path in matches if _numbers_in(path) == _numbers_in(recording)]
        n_shared = {path: len(own_words & set(split_words(path.stem))) for path in matches}
        matches = [path for path in matches if n_shared[path] == max(n_shared.values())]
    if len(matches) != 1:
        wildcard_rule = (
            " Because data.label_file contains a *, the label file's name must also contain the "
            "same numbers as the recording's name. For example, s1_info.mat fits s1_eeg.mat, but "
            "s2_info.mat does not."
            if has_wildcard
            else ""
        )
        raise SettingMismatchError(
            f"data.label_file={config.label_file} must name one file in the folder of "
            f"{recording}, but it matches {len(matches)} files.{wildcard_rule} Change "
            "data.label_file to match one of these: "
            f"{format_list((path.name for path in neighbours), 8)}.",
            "label_file",
        )
    return matches[0]


def read_with_neighbour_labels(
    variables: dict[str, Any], recording: Path, config: Files
) -> list[Content] | None:
    """Read a MAT file that has no labels, and take its labels from another MAT file.

    The other file must be in the same folder, contain no signal, and contain labels that fit the
    recording. It must also be named like the recording, or be the only other MAT file there.

    Args:
        variables: The variables of `recording`.
        recording: The file with the signal.
        config: The data settings.

    Returns:
        The labelled recordings, each with a note that names the other file. The result is None
        unless exactly one file qualifies.
    """
    neighbours = [
        path
        for path in _neighbours(recording)
        if known_suffix(path) == ".mat" and not path.name.startswith(".")
    ]
    own_words = set(split_words(recording.stem)) - _SIGNAL_WORDS
    results = []
    for path in neighbours:
        has_same_words = own_words <= set(split_words(path.stem))
        is_named_alike = has_same_words and _numbers_in(path) == _numbers_in(recording)
        if not is_named_alike and len(neighbours) > 1:
            continue
        try:
            combined = _variables_unless_recording(path, config) | variables
            contents = contents_from_arrays(combined, recording, config)
        except UserError:
            continue
        if all(any(marker.text for marker in content.markers) for content in contents):
            results.append((contents, path))
    if len(results) != 1:
        return None
    contents, label_file = results[0]
    for content in contents:
        content.separate_label_file = label_file
        content.notes.append(
            f"the file is read together with {label_file.name}, which contains the labels. To "
            "use another file, set data.label_file."
        )
    return contents


def _neighbours(path: Path) -> list[Path]:
    """Return everything else in the same folder, sorted by name."""
    return [other for other in sorted(path.parent.iterdir()) if other != path]


def _variables_unless_recording(path: Path, config: Files) -> dict[str, Any]:
    """Return a file's variables, or {} if it has a signal of its own or cannot be read."""
    try:
        variables = reader_for(path).variables(path)
    except Exception:  # The damage is reported when this file is opened as a recording.
        return {}
    return {} if _contains_signal(variables, path, config) else variables


def _contains_signal(variables: dict[str, Any], path: Path, config: Files) -> bool:
    """Return whether an EEG signal can be found among the variables of the file at `path`."""
    # The variable names that the user gave are meant for the recording, and not for this file.
    config_without_names = config.model_copy(update={"variables": None})
    try:
        find_recordings(variables, path, config_without_names)
    except NotARecording:
        return False
    return True


def _numbers_in(path: Path) -> list[int]:
    """Return the numbers in a file's name: `s01_run2.mat` gives [1, 2]."""
    return [int(word) for word in split_words(path.stem) if word.isdecimal()]
