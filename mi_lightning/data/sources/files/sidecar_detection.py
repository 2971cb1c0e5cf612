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

# A recording's sidecars by role: a key of `_ROLE_WORDS` or `_TABLE_ENDINGS`, or "manifest".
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
_SIDECAR_FORMATS = ("text", "xlsx", "mat", "npy")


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
    by_key = defaultdict[_NameKey, Sidecars](dict)
    mat_label_files = defaultdict[str, dict[tuple[str, ...], Path]](dict)
    recording_keys: dict[Path, _NameKey | None] = {}  # A file named like a sidecar has None.
    for path in paths:
        ending = known_suffix(path)
        if not ending:
            continue
        role, key = _role_and_key(path, ending)
        recording_keys[path] = None if role else key
        if role:
            by_key[key].setdefault(role, path)
        if role == "labels" and ending == ".mat":
            mat_label_files[key.folder][key.words] = path
    n_recordings = Counter(key.folder for key in recording_keys.values() if key)

    result = {}
    for path, own_key in recording_keys.items():
        if path not in candidates:
            continue
        ending = known_suffix(path)
        sidecars: Sidecars = {}  # Each closer match below overrides those before it.
        if own_key:
            is_alone = n_recordings[own_key.folder] == 1
            if ending == ".mat":
                label_files = mat_label_files[own_key.folder]
                sidecars |= _published_labels(own_key.words, label_files, is_alone)
            # A plain `labels.npy` may serve every array, and `events.csv` a lone recording.
            if ending in (".mat", ".npy", ".npz") or is_alone:
                sidecars |= by_key[_NameKey(own_key.folder, ())]
            sidecars |= by_key[own_key]
        sidecars |= _event_and_channel_tables(path)
        if ending == ".gdf":  # `apply_competition_labels` finds the label file of a GDF file.
            sidecars.pop("labels", None)
        result[path] = sidecars
    all_sidecars = {path for sidecars in result.values() for path in sidecars.values()}
    return {path: sidecars for path, sidecars in result.items() if path not in all_sidecars}


def _role_and_key(path: Path, ending: str) -> tuple[str, _NameKey]:
    """Return a file's role as a sidecar, and the key that it shares with its recording.

    A sidecar is a separate file that describes a recording. Its role is what it contains, such as
    "labels". The role is read from the name of the file or of its folder. The role is "" if the
    file is not a sidecar. A folder that is named just `labels` or `data`, for example, counts as
    part of its parent folder. So `labels/s1.csv` and `data/s1.csv` have the same key.
    """
    role, words = _split_off_role(path.name[: -len(ending)])
    folder_role, folder_words = _split_off_role(path.parent.name)
    folder = path.parent
    if not folder_words:
        folder = folder.parent
        role = role or folder_role
    may_be_sidecar = READERS[ending] in _SIDECAR_FORMATS or _MNE_EVENTS.search(path.name)
    return role if may_be_sidecar else "", _NameKey(str(folder), tuple(words))


def _published_labels(
    words: tuple[str, ...], label_files: dict[tuple[str, ...], Path], is_alone: bool
) -> Sidecars:
    """Find the test labels that a competition published later, as a MAT file in the same folder.

    The words in the label file's name must equal the last `words` of the recording's name. For
    example, `true_labels_aa.mat` belongs to `data_set_IVa_aa.mat`. `is_alone` means that the folder
    contains no other recording. In that case, a single label file may have any name.
    """
    if is_alone and len(label_files) == 1:
        return {"labels": next(iter(label_files.values()))}
    if words and not words[-1].isdigit():
        for start in range(len(words)):
            if words[start:] in label_files:
                return {"labels": label_files[words[start:]]}
    return {}


def _split_off_role(name: str) -> tuple[str, list[str]]:
    """Split a name into its sidecar role, which is "" if there is none, and its other words.

    Words such as `data` and `eeg` are dropped: `s1_eeg_true_labels` gives "labels" and [s, 1].

    A sidecar is a separate file that describes a recording. Its role is what it contains, such as
    "labels" or "markers".
    """
    words = split_words(name)
    role, span = _find_role_words(words)
    del words[span]
    return role, [word for word in words if not _SIGNAL_WORD.fullmatch(word)]


def _find_role_words(words: list[str]) -> tuple[str, slice]:
    """Return the sidecar role that `words` mention, and the slice of `words` that mentions it.

    A two-word match, such as `true labels`, is preferred to a one-word match. Among matches of one
    length, the last is chosen. If nothing matches, the role is "" and the slice is empty.

    A sidecar is a separate file that describes a recording. Its role is what it contains, such as
    "labels" or "markers".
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
