"""Finds the recordings under data.path, and whose they are."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from mi_lightning.config.data import Files
from mi_lightning.config.pattern import FIELDS, compile_pattern
from mi_lightning.data.formats import competition, suffix
from mi_lightning.data.formats.content import SettingMismatchError, as_text, words
from mi_lightning.data.names import in_order
from mi_lightning.data.sources.files.event_tables import lists_events, rows_of
from mi_lightning.data.sources.files.label_files import is_label_file, named_label_file
from mi_lightning.data.sources.files.labels import PHYSIONET_FILE, classes_in_name
from mi_lightning.data.sources.files.sidecar_detection import Beside
from mi_lightning.data.sources.files.walking import recordings, walk
from mi_lightning.errors import listing

_CONTAINER = re.compile(r"(raw|source)?[_ -]?(data|eeg)?|recordings?|files|csv|edf|sub-.*|ses-.*")
_FOLDERS = {
    "session": re.compile(r"(ses|sess|session|day|visit)[_ -]?\d+|train(ing)?|test|eval(uation)?"),
    "run": re.compile(r"(run|block)[_ -]?\d+"),
}
_BIDS = re.compile(r"(?:^|[/_])(sub|ses|run)-([^\W_]+)")
_ENTITIES = {"sub": "subject", "ses": "session", "run": "run"}
_CODED = re.compile(r"(?:^|[_ -])(?P<subject>[SsPp]\d{1,3})(?P<session>[TE])?(?![^\W_])")
_SPLITS = {"t": "train", "e": "test"}
_MANIFEST = re.compile(r"(?i).*(labels?|meta(data)?|index|manifest|annotations?|info|list)\.[ct]sv")
_FILE_COLUMN = re.compile("file|path|recording|id$|name$")
_LISTED = {"target": "label", "condition": "label", "class": "label"} | {key: key for key in FIELDS}
_IN_FILE_NAME = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        PHYSIONET_FILE.pattern,
        r"(?<![a-z])(?P<subject>(sub|subj|subject|participant)[_ -]?\d+)",
        r"(?<![a-z])(?P<session>(ses|sess|session)[_ -]?\d+)",
        r"(?<![a-z])run[_ -]?(?P<run>\d+)",
    )
]


@dataclass(frozen=True)
class Found:
    path: Path
    name: str  # from data.path down, with forward slashes
    names: dict[str, str]  # subject, session and run; label, if the pattern has one
    official_test: bool
    beside: Beside


def find(config: Files, notes: list[str] | None = None) -> list[Found]:
    """Adds to `notes` what was left out or inferred."""
    root, notes = Path(config.path), [] if notes is None else notes
    paths = recordings(root, bool(config.pattern), notes)
    base = root if root.is_dir() else root.parent
    listed = _in_manifest(paths, base, notes) if root.is_dir() else {}
    relative = {path: path.relative_to(base).as_posix() for path in paths}
    fields: dict[Path, dict[str, str]] = {path: {} for path in paths}
    if config.pattern:
        pattern = compile_pattern(config.pattern)
        matches = {path: pattern.search(name) for path, name in relative.items()}
        fields = {p: {k: v for k, v in m.groupdict().items() if v} for p, m in matches.items() if m}
        if not fields:
            raise SettingMismatchError(
                f"data.pattern '{config.pattern}' matches none of {listing(relative.values(), 5)}. "
                "Write it like '{subject}/{session}/*.edf' or '{label}_*.csv'.",
                "pattern",
            )
    if config.label_file:
        paths = _with_label_files({path: paths[path] for path in fields}, config)
    fields = {path: listed.get(path, {}) | given for path, given in fields.items() if path in paths}
    coded = _coded_subjects(list(fields))
    folders = _folders({path: relative[path] for path in fields}, fields, config)
    found, counts = [], Counter[tuple[str, str]]()
    for path, given in fields.items():
        bids = {_ENTITIES[key]: value for key, value in _BIDS.findall(relative[path])}
        names = {"subject": "1", "session": "1"} | coded.get(path, {}) | _in_file_name(path.name)
        names |= folders[path] | bids | given
        if match := competition.FILE_NAME.fullmatch(path.name):
            session = int(match[2] or 1 + (match[3] in "Ee"))
            names |= {"subject": str(int(match[1])), "session": str(session)} | given
        counts[names["subject"], names["session"]] += 1
        names.setdefault("run", str(counts[names["subject"], names["session"]]))
        held_out = match[3] in "Ee" if match else re.match("(?i)test|eval", names["session"])
        found.append(Found(path, relative[path], names, bool(held_out), paths[path]))
    if guessed := [
        f.names["subject"]
        for f in found
        if f.names["subject"] == coded.get(f.path, {}).get("subject")
    ]:
        notes.append(
            f"{listing(in_order(guessed), 5)} in the files' names are taken to be subjects. "
            "data.pattern says otherwise, as in '{session}.*'."
        )
    return found


def _with_label_files(paths: dict[Path, Beside], config: Files) -> dict[Path, Beside]:
    """The file that the user names takes the place of any labels that were found by their names."""
    result = {}
    for path, beside in paths.items():
        if not is_label_file(path, config):
            labels = named_label_file(path, config)
            kept = {r: p for r, p in beside.items() if r not in ("events", "markers", "labels")}
            result[path] = kept | {"events" if lists_events(labels) else "labels": labels}
    if not result:
        raise SettingMismatchError(
            f"data.label_file={config.label_file} names every file.", "label_file"
        )
    return result


def _coded_subjects(paths: list[Path]) -> dict[Path, dict[str, str]]:
    """S01.mat and S02.mat are two people; S01T.mat and S01E.mat are one's two sessions."""
    matches = {path: match for path in paths if (match := _CODED.search(path.name))}
    result: dict[Path, dict[str, str]] = {path: {} for path in matches}
    for key in ("subject", "session"):
        values = {path: match[key] for path, match in matches.items() if match[key]}
        if len(set(values.values())) > 1:
            for path, value in values.items():
                result[path][key] = _SPLITS.get(value.lower(), value)
    for path in paths:
        split = [word for word in words(path.stem) if word in ("train", "test")]
        if split and suffix(path) == ".npy":
            result.setdefault(path, {})["session"] = split[0]
    return result


def _in_manifest(
    paths: dict[Path, Beside], base: Path, notes: list[str]
) -> dict[Path, dict[str, str]]:
    """A table with a row for each file may give its label, subject, session and run.

    It is taken out of `paths`, and put beside the files that it lists.
    """
    listed: dict[Path, dict[str, str]] = {}
    for table in filter(lambda path: _MANIFEST.fullmatch(path.name), walk(base)):
        header = next(rows_of(table), (0, {}))[1]
        column = next(filter(_FILE_COLUMN.match, header), None)
        if not column or not header.keys() & _LISTED.keys():
            continue
        rows = {row[column].replace("\\", "/").removeprefix("./"): row for _, row in rows_of(table)}
        below = [path for path in paths if path.is_relative_to(table.parent) and path != table]
        for path in below:
            name = path.relative_to(table.parent).as_posix()
            if row := rows.get(name) or rows.get(path.name) or rows.get(path.stem):
                given = {_LISTED[t]: as_text(row[t]) for t in _LISTED if as_text(row.get(t, ""))}
                others = {role: other for role, other in paths[path].items() if other != table}
                listed[path], paths[path] = given, others | {"manifest": table}
        if any(beside.get("manifest") == table for beside in paths.values()):
            paths.pop(table, None)
            notes.append(f"{table.name} lists the files, and gives their labels or subjects.")
            stated = {_LISTED[title] for title in header if title in _LISTED}
            if lacking := [path.name for path in below if stated - set(listed.get(path, ()))]:
                notes.append(f"{table.name} has no full row for {listing(lacking, 5)}.")
    return listed


def _in_file_name(name: str) -> dict[str, str]:
    matches = filter(None, (pattern.search(name) for pattern in _IN_FILE_NAME))
    return {key: value for match in matches for key, value in match.groupdict().items()}


def _folders(
    names: dict[Path, str], fields: dict[Path, dict[str, str]], config: Files
) -> dict[Path, dict[str, str]]:
    """Folders stand for subject, then session, unless their names say otherwise."""
    result: dict[Path, dict[str, str]] = {path: {} for path in names}
    levels: dict[Path, list[str]] = {path: [] for path in names}
    for path, name in names.items():
        for folder in name.split("/")[:-1]:
            kind = next((k for k, form in _FOLDERS.items() if form.fullmatch(folder.lower())), None)
            if folder in fields[path].values() or classes_in_name(folder, config):
                continue
            if kind:
                result[path][kind] = folder
            elif not _CONTAINER.fullmatch(folder.lower()):
                levels[path].append(folder)
    shared = 0
    if max(map(len, levels.values())) > 2:  # a deep tree starts with folders that all files share
        upper = zip(*(parts[:-1] for parts in levels.values()), strict=False)
        shared = len(list(takewhile(lambda level: len(set(level)) == 1, upper)))
    for path, parts in levels.items():
        known = {*fields[path], *(_ENTITIES[key] for key, _ in _BIDS.findall(names[path]))}
        free = [key for key in ("subject", "session") if key not in known]
        result[path] = dict(zip(free, parts[shared:], strict=False)) | result[path]
    return result
