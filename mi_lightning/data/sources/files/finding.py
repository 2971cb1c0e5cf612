"""Finds the recordings under data.path, and whose they are."""

import os
import re
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from mi_lightning.config.data import Files
from mi_lightning.config.pattern import compile_pattern
from mi_lightning.data.formats import READERS, competition, suffix
from mi_lightning.data.formats.content import Misfit
from mi_lightning.data.names import in_order
from mi_lightning.data.sources.files.labels import PHYSIONET_FILE, classes_in_name
from mi_lightning.errors import UserError, listing

_COMPANIONS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}
_SIDECAR = re.compile(r"(^|[_.-])(events|channels|electrodes|scans|sessions|participants)\.[ct]sv$")
_CONTAINER = re.compile(r"(raw|source)?[_ -]?(data|eeg)?|recordings?|files|csv|edf|sub-.*|ses-.*")
_FOLDERS = {
    "session": re.compile(r"(ses|sess|session|day|visit)[_ -]?\d+|train(ing)?|test|eval(uation)?"),
    "run": re.compile(r"(run|block)[_ -]?\d+"),
}
_BIDS = re.compile(r"(?:^|[/_])(sub|ses|run)-([^\W_]+)")
_ENTITIES = {"sub": "subject", "ses": "session", "run": "run"}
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


def walk(root: Path) -> list[Path]:
    """Every visible file, but for run folders and what BIDS keeps apart from the raw data."""
    paths, seen = [], set()
    for folder, inner, names in os.walk(root, onerror=_unreadable, followlinks=True):
        real = os.path.realpath(folder)
        if real in seen or "mlflow.db" in names or {"config.yaml", "summary.json"} <= set(names):
            inner.clear()
            continue
        seen.add(real)
        apart = ["__MACOSX"]
        if "dataset_description.json" in names:
            apart += ["derivatives", "sourcedata", "code", "stimuli", "phenotype"]
        inner[:] = sorted(n for n in inner if not n.startswith(".") and n not in apart)
        paths += [Path(folder, name) for name in names if not name.startswith((".", "~$"))]
    return [Path(name) for name in in_order(map(str, paths))]


def find(config: Files) -> list[Found]:
    root = Path(config.path)
    paths = _recordings(root, bool(config.pattern))
    base = root if root.is_dir() else root.parent
    relative = {path: path.relative_to(base).as_posix() for path in paths}
    fields: dict[Path, dict[str, str]] = {path: {} for path in paths}
    if config.pattern:
        pattern = compile_pattern(config.pattern)
        matches = {path: pattern.search(name) for path, name in relative.items()}
        fields = {p: {k: v for k, v in m.groupdict().items() if v} for p, m in matches.items() if m}
        if not fields:
            raise Misfit(
                f"data.pattern '{config.pattern}' matches none of {listing(relative.values(), 5)}. "
                "Write it like '{subject}/{session}/*.edf' or '{label}_*.csv'.",
                "pattern",
            )
    folders = _folders({path: relative[path] for path in fields}, fields, config)
    found, counts = [], Counter[tuple[str, str]]()
    for path, given in fields.items():
        bids = {_ENTITIES[key]: value for key, value in _BIDS.findall(relative[path])}
        names = {"subject": "1", "session": "1"} | _in_file_name(path.name)
        names |= folders[path] | bids | given
        if match := competition.FILE_NAME.fullmatch(path.name):
            session = int(match[2] or 1 + (match[3] in "Ee"))
            names |= {"subject": str(int(match[1])), "session": str(session)} | given
        counts[names["subject"], names["session"]] += 1
        names.setdefault("run", str(counts[names["subject"], names["session"]]))
        held_out = match[3] in "Ee" if match else re.match("(?i)test|eval", names["session"])
        found.append(Found(path, relative[path], names, bool(held_out)))
    return found


def _unreadable(error: OSError) -> None:
    raise UserError(f"Cannot read {error.filename}: {error.strerror}.")


def _recordings(root: Path, has_pattern: bool) -> list[Path]:
    if not root.exists():
        cure = " Put wildcards in data.pattern." if re.search(r"[*?]", str(root)) else ""
        raise UserError(f"data.path: there is no file or folder {root}.{cure}")
    if not root.is_dir():
        header = root.with_suffix(_COMPANIONS.get(root.suffix.lower(), root.suffix))
        everything = paths = [header if header.exists() else root]
    else:
        everything = walk(root)
        paths = _without_companions(everything)
    paths = [path for path in paths if suffix(path)]
    if not has_pattern:  # beside other formats, a .txt file is somebody's notes
        paths = [path for path in paths if suffix(path) != ".txt"] or paths
    if not paths:
        raise UserError(
            f"data.path: {root} holds no recording, only {listing((p.name for p in everything), 5)}"
            f". These formats are read: {listing(READERS)}."
        )
    return paths


def _without_companions(paths: list[Path]) -> list[Path]:
    """Leaves out sidecars, the competition's label files and later parts of a split FIF file."""
    present = set(paths)
    with_labels = {path.stem.lower() for path in paths if suffix(path) == ".gdf"}
    in_bids = any(re.match(r"sub-.*_eeg\.", path.name) for path in paths)
    return [
        path
        for path in paths
        if not _SIDECAR.search(path.name.lower())
        and not (in_bids and re.search(r"_(beh|physio|stim|motion|meg|ieeg)\.", path.name))
        and not (suffix(path) == ".mat" and path.stem.lower() in with_labels)
        and not re.search(r"_split-(?!0*1_)\d+_\w+\.fif$", path.name)
        and not (
            (part := re.fullmatch(r"(.*)-\d+(\.fif)", path.name))
            and path.with_name(part[1] + part[2]) in present
        )
    ]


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
