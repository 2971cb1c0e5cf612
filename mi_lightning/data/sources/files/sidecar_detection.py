"""This module uses file names to pair each recording with its files of events, labels or channels.

Such a file, which describes a recording, is called a sidecar.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Container, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mi_lightning.data.formats import READERS, known_suffix
from mi_lightning.data.formats.content import split_words

# A recording's sidecars by role: a key of `_ROLE_WORDS` or `_TABLE_ENDINGS`, or "manifest" for a
# table that lists the files.
Sidecars = dict[str, Path]
LABEL_ROLES = ("events", "markers", "labels")  # These give labels. An earlier one has priority.
_ROLE_WORDS = {
    "labels": re.compile(r"(true|class)?labels?|y|targets?|classes"),
    "markers": re.compile(
        r"(interval)?markers?|mrk|eve|events?|triggers?|stim(s|ulations?)?|annotations?"
    ),
    "onsets": re.compile(r"onsets?"),
    "channels": re.compile(r"(ch|chan|channel)(s|names|labels)"),
    "sfreq": re.compile(r"fs|sfreq|srate"),
    "time": re.compile(r"times|timestamps"),
}
_TABLE_ENDINGS = {"events": "events", "channel_table": "channels"}
_SIGNAL_WORD = re.compile(r"x|cnt|(raw)?(eeg)?(data|signals?)?|epochs|trials")
_MNE_EVENTS = re.compile(r"[-_]eve\.fif(\.gz)?$")
_GENERAL_FORMATS = ("text", "xlsx", "mat", "npy")  # These can hold other things than EEG.


class _NameKey(NamedTuple):
    """The parts of a path that an EEG file shares with its files of labels, events or channels.

    They are the folder, and the words of the name other than those such as `data` and `labels`.
    """

    folder: str
    words: tuple[str, ...]


def match_sidecars(paths: Iterable[Path], candidates: Container[Path]) -> dict[Path, Sidecars]:
    """Pair recordings with their sidecars: separate files with their labels, events or channels.

    Files belong together if their paths differ only in words such as `data` and `labels`.

    Args:
        paths: All files to consider. Those in unknown formats are ignored.
        candidates: The files among them that may be recordings.

    Returns:
        The sidecars of each candidate that is not itself a sidecar of another.
    """
    # Files are paired by a key: the folder, and the words of the name without `data`, `labels` and
    # the like. For example, `s1_data.mat` and `s1_labels.mat` both have the words ("s", "1").
    sidecars_by_key = defaultdict[_NameKey, Sidecars](dict)
    # A file that is named like a sidecar gets None. It may still turn out to be a recording.
    recording_keys: dict[Path, _NameKey | None] = {}
    # MAT label files are also listed by folder, because the BCI competitions gave them names that
    # match only the end of the recording's name.
    mat_labels_by_folder = defaultdict[str, dict[tuple[str, ...], Path]](dict)

    # First, sort the files into recordings and sidecars by their names.
    for path in paths:
        suffix = known_suffix(path)
        if not suffix:
            continue
        role, key = _role_and_key(path, suffix)  # The role is "labels", for example, or "".
        recording_keys[path] = None if role else key
        if role:
            sidecars_by_key[key].setdefault(role, path)
        if role == "labels" and suffix == ".mat":
            mat_labels_by_folder[key.folder][key.words] = path
    n_recordings_by_folder = Counter(key.folder for key in recording_keys.values() if key)

    # Then find the sidecars of each recording.
    result = {}
    for path, recording_key in recording_keys.items():
        if path not in candidates:
            continue
        sidecars: Sidecars = {}
        if recording_key:
            folder = recording_key.folder
            sidecars = _sidecars_with_similar_names(
                path,
                recording_key,
                sidecars_by_key,
                mat_labels_by_folder[folder],
                is_only_recording=n_recordings_by_folder[folder] == 1,
            )
        sidecars |= _event_and_channel_tables(path)
        if known_suffix(path) == ".gdf":  # `apply_bci_competition_labels` finds its label file.
            sidecars.pop("labels", None)
        result[path] = sidecars
    all_sidecars = {path for sidecars in result.values() for path in sidecars.values()}
    return {path: sidecars for path, sidecars in result.items() if path not in all_sidecars}


def _sidecars_with_similar_names(
    recording: Path,
    recording_key: _NameKey,
    sidecars_by_key: dict[_NameKey, Sidecars],
    mat_label_files: dict[tuple[str, ...], Path],
    is_only_recording: bool,
) -> Sidecars:
    """Return a recording's sidecars: the files of labels, events or channels that fit its name.

    Files are paired by a key, which consists of the folder and the words of the name. Words such as
    `data` and `labels` are ignored. So `s1_data.mat` and `s1_labels.mat` have the same key.

    Args:
        recording: The EEG file.
        recording_key: Its key.
        sidecars_by_key: All files of labels, events or channels.
        mat_label_files: The MAT label files in the recording's folder, by the words of their keys.
        is_only_recording: Whether the folder contains no other recording.
    """
    suffix = known_suffix(recording)
    found: Sidecars = {}  # Each closer match below overrides those before it.
    if suffix == ".mat":
        found |= _label_file_by_name_ending(recording_key.words, mat_label_files, is_only_recording)
    # A name such as `labels.npy` or `events.csv` does not say which recording it belongs to. Such
    # a file is used for every MAT or NumPy file in its folder, or for the only recording there.
    if suffix in (".mat", ".npy", ".npz") or is_only_recording:
        folder_without_words = _NameKey(recording_key.folder, words=())
        found |= sidecars_by_key.get(folder_without_words, {})
    return found | sidecars_by_key.get(recording_key, {})


def _role_and_key(path: Path, suffix: str) -> tuple[str, _NameKey]:
    """Guess a file's content from its path, and make a key that pairs it with its recording.

    The first result is "labels", "markers" or a similar role, or "" if the file may be a recording.
    The key is the path without words such as `labels` and `data`. So `labels/s1.csv` and
    `data/s1.csv` have the same key.
    """
    role, other_words = _split_off_role(path.name[: -len(suffix)])
    folder_role, other_folder_words = _split_off_role(path.parent.name)
    folder = path.parent
    if not other_folder_words:  # The folder is named only `labels` or `data`, for example.
        folder = folder.parent
        role = role or folder_role
    # Only tables, files of arrays and MNE's event files (`-eve.fif`) can have a role. A file in an
    # EEG format such as EDF is a recording, even if its name contains `labels`.
    is_table_or_arrays = READERS[suffix] in _GENERAL_FORMATS
    can_have_role = is_table_or_arrays or _MNE_EVENTS.search(path.name)
    if not can_have_role:
        role = ""
    return role, _NameKey(str(folder), tuple(other_words))


def _label_file_by_name_ending(
    words: tuple[str, ...], label_files: dict[tuple[str, ...], Path], is_only_recording: bool
) -> Sidecars:
    """Find a MAT label file whose name matches the last `words` of a recording's name.

    BCI competitions published their test labels in this way: `true_labels_aa.mat` belongs to
    `data_set_IVa_aa.mat`. If the folder has only one recording and one label file, any name fits.

    Returns:
        `{"labels": path}`, or {} if no file fits.
    """
    if is_only_recording and len(label_files) == 1:
        return {"labels": next(iter(label_files.values()))}
    # A final number is no evidence: `labels_1.mat` would fit `s1_run1.mat` and `s2_run1.mat`.
    if words and not words[-1].isdigit():
        for start in range(len(words)):
            if words[start:] in label_files:
                return {"labels": label_files[words[start:]]}
    return {}


def _split_off_role(name: str) -> tuple[str, list[str]]:
    """Split a name into what it says the file contains (its role), and its other words.

    For example, `s1_eeg_true_labels` gives the role "labels" and the words ["s", "1"]. Words such
    as `data` and `eeg` are dropped. The role is "" if the name has no word such as `labels`.
    """
    words = split_words(name)
    role, span = _find_role_words(words)
    del words[span]
    return role, [word for word in words if not _SIGNAL_WORD.fullmatch(word)]


def _find_role_words(words: list[str]) -> tuple[str, slice]:
    """Find the words of a file's name that say what it contains, such as `labels` or `events`.

    A two-word match, such as `true labels`, is preferred to a one-word match. Among matches of one
    length, the last is chosen.

    Returns:
        What the file contains (its role, such as "labels"), and the slice of `words` that says so.
        If nothing matches, the role is "" and the slice is empty.
    """
    for length in (2, 1):
        for start in reversed(range(len(words) - length + 1)):
            span = slice(start, start + length)
            for role, pattern in _ROLE_WORDS.items():
                if pattern.fullmatch("".join(words[span])):
                    return role, span
    return "", slice(0, 0)


def _event_and_channel_tables(path: Path) -> Sidecars:
    """Find a recording's `_events` and `_channels` tables, which override what the file says."""
    stem = re.sub(r"(_split-\d+)?(_eeg|_raw)?\.\w+(\.gz)?$", "", path.name)
    tables = _bids_tables(path)
    for role, ending in _TABLE_ENDINGS.items():
        # The names go from general to specific, so the most specific table is kept.
        for name in (re.sub(r"_run-\d+", "", stem), stem, path.stem):
            for extension in ("csv", "tsv"):
                table = path.with_name(f"{name}_{ending}.{extension}")
                if table.is_file():
                    tables[role] = table
    return tables


def _bids_tables(path: Path) -> Sidecars:
    """Find the tables of events and channels for a BIDS recording.

    A table may be in any parent folder, and may be shared by many recordings.
    """
    if path.parent.name != "eeg" or not re.match(r"sub-.*_eeg\.", path.name):
        return {}
    import mne
    import mne_bids

    tables = {}
    # mne-bids raises these errors for a name that only resembles BIDS.
    with suppress(KeyError, ValueError), mne.use_log_level("ERROR"):
        recording = mne_bids.get_bids_path_from_fname(path, check=False)
        for role, ending in _TABLE_ENDINGS.items():
            tables[role] = recording.find_matching_sidecar(ending, ".tsv", on_error="ignore")
    return {role: Path(table) for role, table in tables.items() if table}
