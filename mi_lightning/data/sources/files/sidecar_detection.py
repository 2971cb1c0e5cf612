"""Which files describe a recording, and are none themselves: its events, labels or channels."""

import re
from collections import Counter, defaultdict
from collections.abc import Container, Iterable
from contextlib import suppress
from pathlib import Path

from mi_lightning.data.formats import READERS, suffix
from mi_lightning.data.formats.content import words

Beside = dict[str, Path]  # by role
_ROLES = {
    "labels": re.compile(r"(true|class)?labels?|y|targets?|classes"),
    "markers": re.compile(
        r"(interval)?markers?|mrk|eve|events?|triggers?|stim(s|ulations?)?|annotations?"
    ),
    "onsets": re.compile(r"onsets?"),
    "channels": re.compile(r"(ch|chan|channel)(s|names|labels)"),
    "sfreq": re.compile(r"fs|sfreq|srate"),
    "time": re.compile(r"times|timestamps"),
}
_SIGNAL = re.compile(r"x|cnt|(raw)?(eeg)?(data|signals?)?|epochs|trials")
_MNE_EVENTS = re.compile(r"[-_]eve\.fif(\.gz)?$")
_TABLES = ("text", "xlsx")
_DESCRIBING = (*_TABLES, "mat", "npy")


def match_sidecars(paths: Iterable[Path], wanted: Container[Path]) -> dict[Path, Beside]:
    """Each wanted file that describes no other, with those of `paths` that describe it.

    They go together if their paths differ only in words such as `data` and `labels`.
    """
    groups = defaultdict[tuple[str, ...], Beside](dict)
    keys: dict[Path, tuple[str, ...] | None] = {}
    label_files = defaultdict[str, dict[tuple[str, ...], Path]](dict)  # by folder and other words
    for path in paths:
        if ending := suffix(path):
            role, rest = _role(path.name[: -len(ending)])
            outer, folder = _role(path.parent.name)
            key = str(path.parent if folder else path.parent.parent), *rest
            may_describe = READERS[ending] in _DESCRIBING or _MNE_EVENTS.search(path.name)
            role = (role or outer * (not folder)) if may_describe else ""
            keys[path] = None if role else key
            if role:
                groups[key].setdefault(role, path)
            if role == "labels" and ending == ".mat":
                label_files[key[0]][key[1:]] = path
    result, crowd = {}, Counter(own[0] for own in keys.values() if own)
    for path, own in keys.items():
        if path in wanted:
            # A plain `labels.npy` may serve every array, and `events.csv` a lone recording.
            shares = own and (suffix(path) in (".mat", ".npy", ".npz") or crowd[own[0]] == 1)
            shared = groups[own[:1]] if own and shares else {}
            if own and suffix(path) == ".mat":
                shared = _late_labels(own[1:], label_files[own[0]], crowd[own[0]]) | shared
            result[path] = shared | groups[own or ()] | _tables(path)
            if suffix(path) == ".gdf":  # the competition's label files have rules of their own
                result[path].pop("labels", None)
    taken = {path for beside in result.values() for path in beside.values()}
    return {path: beside for path, beside in result.items() if path not in taken}


def _late_labels(name: tuple[str, ...], near: dict[tuple[str, ...], Path], crowd: int) -> Beside:
    """Competitions publish test labels later, under a name that ends as the recording's does."""
    if crowd == len(near) == 1:
        return {"labels": next(iter(near.values()))}
    endings = [name[first:] for first in range(len(name)) if not name[-1].isdigit()]
    return next(({"labels": near[ending]} for ending in endings if ending in near), {})


def _role(name: str) -> tuple[str, list[str]]:
    """The role that a word or two of the name give a file, and its other words."""
    spelt, role = words(name), ""
    for length in (2, 1):
        for first in reversed(range(len(spelt) - length + 1)):
            joined = "".join(spelt[first : first + length])
            if not role and (
                role := next((r for r, f in _ROLES.items() if f.fullmatch(joined)), "")
            ):
                del spelt[first : first + length]
    return role, [word for word in spelt if not _SIGNAL.fullmatch(word)]


def _tables(path: Path) -> Beside:
    """The recording's `_events` and `_channels` tables, which replace what it says itself."""
    stem = re.sub(r"(_split-\d+)?(_eeg|_raw)?\.\w+(\.gz)?$", "", path.name)
    candidates = [
        (role, path.with_name(f"{name}_{kind}.{ending}"))
        for role, kind in (("events", "events"), ("channel_table", "channels"))
        for name in (re.sub(r"_run-\d+", "", stem), stem, path.stem)
        for ending in ("csv", "tsv")
    ]
    return _of_bids(path) | {role: table for role, table in candidates if table.is_file()}


def _of_bids(path: Path) -> Beside:
    """In BIDS a table may lie in any folder above, and serve many recordings."""
    if path.parent.name != "eeg" or not re.match(r"sub-.*_eeg\.", path.name):
        return {}
    import mne
    import mne_bids

    found = {}
    with suppress(KeyError, ValueError), mne.use_log_level("ERROR"):  # a name like BIDS's
        recording = mne_bids.get_bids_path_from_fname(path, check=False)
        for role, kind in (("events", "events"), ("channel_table", "channels")):
            found[role] = recording.find_matching_sidecar(kind, ".tsv", on_error="ignore")
    return {role: Path(table) for role, table in found.items() if table}
