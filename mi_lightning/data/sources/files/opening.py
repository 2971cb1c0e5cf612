"""Opens each chosen file with its format's reader, and adds what the files beside it say."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats import READERS, reader, suffix
from mi_lightning.data.formats.arrays.layout import arrange
from mi_lightning.data.formats.arrays.roles import SPLITS
from mi_lightning.data.formats.content import (
    Content,
    NotARecording,
    SettingMismatchError,
    unreadable,
    words,
)
from mi_lightning.data.names import select
from mi_lightning.data.sources.files import sidecars
from mi_lightning.data.sources.files.discovery import Found, find
from mi_lightning.data.sources.files.label_files import paired
from mi_lightning.data.sources.files.labels import classes_in_name
from mi_lightning.errors import UserError, listing

_NAMING_OWNERS = ("mat", "npy", "hdf5", "text", "xlsx", "fif")  # may hold several subjects


def companions(found: list[Found], config: Files) -> list[Path]:
    """Every file that has a say in these recordings."""
    paths = []
    for each in found:
        paths += [each.path, *each.beside.values()]
        if suffix(each.path) == ".gdf":
            paths += sidecars.label_files(each.path, Path(config.path))
        if hasattr(module := reader(each.path), "companions"):
            paths += module.companions(each.path)
    return paths


def contents(
    config: Files, labelled: bool, notes: list[str]
) -> Iterator[tuple[Found, Content, float]]:
    """What the chosen files hold, and the share of their bytes read so far. Adds to `notes`."""
    found = _chosen(find(config, notes), config)
    sizes = [max(each.path.stat().st_size, 1) if each.path.exists() else 1 for each in found]
    skipped: dict[Path, str] = {}
    partners: set[Path | None] = set()
    present: dict[str, set[str]] = {"subject": set(), "run": set()}
    first: dict[str, tuple[int, ...]] = {}
    done, total = 0, sum(sizes)
    for each, size in zip(found, sizes, strict=True):
        done += size
        try:
            with np.errstate(all="ignore"):  # what is not finite is reported later
                parts = _open(each, config, labelled)
        except NotARecording as error:
            skipped[each.path] = str(error)
            continue
        for content in parts:
            partners.add(content.paired_with)
            part = _of_part(each, content)
            names = part.names
            for kind, seen in present.items():
                seen.add(names[kind])
            if _is_asked(names["subject"], config.subjects) and _is_asked(
                names["run"], config.runs
            ):
                _check_columns(part, content, first)
                yield part, content, done / total
    if len(skipped) == len(found):
        raise UserError("\n".join(list(skipped.values())[:5]))
    notes += [f"Not used: {reason}" for path, reason in skipped.items() if path not in partners]
    select(config.subjects, present["subject"], "subject")
    select(config.runs, present["run"], "run")


def _chosen(found: list[Found], config: Files) -> list[Found]:
    for kind, wanted in (("subject", config.subjects), ("run", config.runs)):
        names = {each.names[kind] for each in found}
        inside = all(READERS[suffix(each.path) or ""] in _NAMING_OWNERS for each in found)
        if not (inside and names == {"1"}):  # a column may yet name several
            kept = select(wanted, names, kind)
            found = [each for each in found if each.names[kind] in kept]
    return found


def _is_asked(name: str, wanted: list[str] | None) -> bool:
    for candidate in wanted or ():
        with suppress(UserError):
            return bool(select([candidate], [name], "name"))
    return wanted is None


def _of_part(found: Found, content: Content) -> Found:
    """One of several recordings in a file is a session, a subject or a run of its own."""
    names = found.names | content.names
    if not (part := content.part):
        return replace(found, names=names)
    kind = "session" if SPLITS.union(("session", "ses", "day")) & set(words(part)) else "run"
    kind = "subject" if re.fullmatch(r"(?i)(s|p|sub|subj|subject)[\W_]*\d+", part) else kind
    names[kind] = part if names[kind] == "1" else f"{names[kind]}-{part}"
    held_out = found.official_test or bool(re.search("(?i)test|eval", part))
    return replace(found, name=f"{found.name}/{part}", names=names, official_test=held_out)


def _check_columns(found: Found, content: Content, first: dict[str, tuple[int, ...]]) -> None:
    """Without names, only its place says that a column is the same electrode in every file."""
    if not content.columns:
        return
    if not first:
        first[found.name] = content.columns
    ((name, columns),) = first.items()
    if columns != content.columns:
        both = {*columns, *content.columns}
        raise UserError(
            f"Columns {listing(content.columns)} of {found.name} look like EEG, but columns "
            f"{listing(columns)} of {name}. Say which are, as in "
            f"data.variables.signal={min(both)}-{max(both)}."
        )


def _arrange(held: dict[str, Any], found: Found, config: Files) -> list[Content]:
    """A MAT file that has no labels by any other means may have them in its neighbour."""
    has_labels = (
        found.beside.keys() & {"events", "markers", "labels"}
        or "label" in found.names
        or classes_in_name(found.name, config)
    )
    if has_labels or suffix(found.path) != ".mat":
        return arrange(held, found.path, config)
    try:
        parts = arrange(held, found.path, config)
        if any(marker.text for content in parts for marker in content.markers):
            return parts
        pair = paired(held, found.path, config)
    except SettingMismatchError:  # the config may name a variable of the other file
        pair = paired(held, found.path, config)
        if not pair:
            raise
    if pair:
        parts, other = pair
        for content in parts:
            content.paired_with = other
            content.notes.append(f"is read together with {other.name}; data.label_file chooses.")
    return parts


def _open(found: Found, config: Files, labelled: bool) -> list[Content]:
    module = reader(found.path)
    try:
        if not found.path.stat().st_size:
            raise UserError(f"{found.path} is empty. Remove it, or restore it from a copy.")
        own = config
        if "events" in found.beside:  # the labels and onsets that the user names are its columns
            rest = config.variables and config.variables.model_copy(
                update={"labels": None, "onsets": None}
            )
            own = config.model_copy(update={"label_column": None, "variables": rest})
        if of_arrays := hasattr(module, "variables"):
            parts = _arrange(
                sidecars.variables(module.variables(found.path), found.beside, own), found, own
            )
        else:
            parts = module.read(found.path, own)
        for content in parts:
            sidecars.apply(content, found.beside, config, of_arrays)
            if suffix(found.path) == ".gdf":
                sidecars.reveal_cues(content, found.path, Path(config.path), labelled)
    except (UserError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to say that a file is damaged
        raise unreadable(found.path, error) from error
    return parts
