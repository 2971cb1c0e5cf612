"""Finds the signals among a file's variables: one, or one for each run, split or class."""

from collections.abc import Iterator
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.arrays.roles import (
    PICKLED,
    SPLITS,
    Part,
    as_array,
    is_numeric,
    leaf,
    pickled,
    rank,
)
from mi_lightning.data.formats.content import (
    CLASS_WORDS,
    MOST_CHANNELS,
    NotARecording,
    SettingMismatchError,
    words,
)
from mi_lightning.data.formats.electrodes import is_plainly_electrode
from mi_lightning.data.names import in_order
from mi_lightning.errors import UserError, listing

_SIGNAL_WORDS = {"data", "eeg", "x", "signal", "signals", "epochs", "trials"}
_OTHER_WORDS = {"emg", "eog", "ecg", "acc", "aux", "info"}
_COUNTING = SPLITS | {"run", "block", "session", "sess", "ses", "day", "subject", "sub", "s", "p"}
_SHORTEST = 32  # samples, of an array whose name does not say that it is a signal


def find_parts(held: dict[str, Any], path: Path, config: Files) -> tuple[list[Part], list[str]]:
    """The file's recordings, and notes."""
    held = _with_channels_joined(held)
    arrays = [name for name, value in held.items() if _is_signal(name, value, config)]
    names, is_sure = _signals(held, arrays, path, config)
    common = set.intersection(*(set(words(name)) for name in names))
    tags = {name: tuple(word for word in words(name) if word not in common) for name in names}
    telling = SPLITS.union(*tags.values()) - _SIGNAL_WORDS
    spelt = {name: set(words(name)) & telling for name in held if name not in tags}
    # A rate, or names of channels, that the user points to serve every part.
    spelt |= {n: set() for n in spelt for role in ("sfreq", "channels") if n == config.named(role)}
    parts = []
    for name in names:
        own = set(words(name))
        visible = {n: held[n] for n, has in spelt.items() if has <= own}
        of_class = len(names) > 1 and bool(_classes_in(" ".join(tags[name]), config))
        of_class |= bool(_entries_in(name, config))
        parts.append(Part(name, held[name], visible, path, config, tags[name], of_class))
    parts = _with_named_labels(parts, list(spelt))
    if not config.named("signal"):
        parts = _distinct(parts, is_sure)
    least = min(_size(part.signal) for part in parts) / 10
    read = {part.name for part in parts}
    others = [name for name in arrays if _size(held[name]) > least and name not in read]
    notes = [f"not read: {listing(others, 8)}. See data.variables.signal."] if others else []
    return [run for part in parts for run in _runs(part)], notes


def _with_named_labels(parts: list[Part], variables: list[str]) -> list[Part]:
    """Labels such as `test.y` belong to one of the signals, and so choose it."""
    wanted = (parts[0].config.named("labels") or "").lower()
    name = next((name for name in variables if name.lower() == wanted), None)
    if name is None:
        return parts
    chosen = [part for part in parts if name in part.held]
    if not chosen:
        raise UserError(
            f"{parts[0].path}: going by its name, '{name}' does not hold the labels of "
            f"{listing(repr(part.name) for part in parts)}. Name its own signal in "
            "data.variables.signal."
        )
    return chosen


def _with_channels_joined(held: dict[str, Any]) -> dict[str, Any]:
    """A variable for each channel."""
    rows = {
        name: value
        for name, value in held.items()
        if is_plainly_electrode(leaf(name)) and isinstance(value, np.ndarray)
    }
    shapes = {row.shape for row in rows.values()}
    if len(rows) < 2 or len(shapes) > 1 or max(shapes.pop(), default=0) < _SHORTEST:
        return held
    rest = {name: value for name, value in held.items() if name not in rows}
    names = [leaf(name) for name in rows]
    return {"signal": np.stack(list(rows.values()), axis=-2), "ch_names": names} | rest


def _is_signal(name: str, value: Any, config: Files) -> bool:
    items = [item for item in (value if isinstance(value, list) else [value]) if _size(item)]
    if not items or not all(isinstance(item, np.ndarray) and is_numeric(item) for item in items):
        return False
    if any(np.squeeze(item).ndim < 2 for item in items) or name == config.named("labels"):
        return False
    if config.named("signal"):
        return True
    if rank(name, "labels") is not None:  # g.tec's Simulink models call the signal `y`
        return rank(name, "signal") is not None and len(np.unique(items[0][:1000])) > 50
    return rank(name, "signal") is not None or max(items[0].shape) >= _SHORTEST


def _is_small(value: Any) -> bool:
    return isinstance(value, np.ndarray) and max(value.shape) <= MOST_CHANNELS


def _size(value: Any) -> int:
    return sum(map(_size, value)) if isinstance(value, list) else np.size(value)


def _signals(
    held: dict[str, Any], arrays: list[str], path: Path, config: Files
) -> tuple[list[str], bool]:
    """The likeliest arrays, and whether their names say plainly that they are signals."""
    shapes = listing((f"{name} {_shape(value)}".strip() for name, value in held.items()), 12)
    if wanted := (config.named("signal") or "").lower():
        forms = wanted, f"*.{wanted}"
        if found := [n for n in arrays if any(fnmatchcase(n.lower(), form) for form in forms)]:
            return in_order(found), True
        message = f"data.variables.signal: {path} has no array '{wanted}'. It has {shapes}."
        raise SettingMismatchError(message, "variables.signal")
    numbers = SPLITS | {word for name in arrays for word in words(name) if word.isdigit()}
    ranks = {n: place for n in arrays if (place := rank(n, "signal", numbers)) is not None}
    if ranks:
        best = min(ranks.values())
        return [n for n in ranks if ranks[n] == best or SPLITS & set(words(leaf(n)))], True
    for name, value in held.items():
        if value is PICKLED and (len(held) == 1 or rank(name, "signal") is not None):
            raise pickled(path, name)
    if any(name.endswith("EVENT.POS") for name in held):  # BioSig's header has matrices of its own
        arrays = [name for name in arrays if not _is_small(held[name])]
    arrays = [name for name in arrays if not _OTHER_WORDS & set(words(name))] or arrays
    classes = [name for name in arrays if _entries_in(name, config)]
    classes = classes or [name for name in arrays if _classes_in(name, config)]
    likely = [n for n in arrays if n in classes or _SIGNAL_WORDS & set(words(leaf(n)))]
    if arrays:
        return likely or arrays, False
    if "classlabel" in held:
        raise NotARecording(
            f"{path} is a label file, with only 'classlabel'. A signal file is needed: the GDF "
            "file of that name, or a MAT file with 'data' and 'label'."
        )
    named = any(rank(name, "signal") == 0 for name in held)
    raise (UserError if named else NotARecording)(
        f"{path} has {shapes}, but no array of signals, with 2 or more dimensions."
    )


def _shape(value: Any) -> str:
    if isinstance(value, list):
        return f"({len(value)} cells)"
    return str(value.shape) if isinstance(value, np.ndarray) and value.ndim else ""


def _entries_in(name: str, config: Files) -> list[str]:
    spelt = f" {' '.join(words(name))} "
    return [
        e
        for e in config.markers
        if not e.lstrip("-").isdigit() and f" {' '.join(words(e))} " in spelt
    ]


def _classes_in(name: str, config: Files) -> set[str]:
    return {*_entries_in(name, config), *(CLASS_WORDS | {"class"}) & set(words(name))}


def _distinct(parts: list[Part], is_sure: bool) -> list[Part]:
    """Two arrays may be one recording, raw and cleaned. Pooling those would inflate the scores."""
    kept: dict[Any, Part] = {}
    for part in parts:
        key: Any = [word for word in part.tag if word in _COUNTING or word.isdigit()]
        if part.of_class:
            key += _entries_in(part.name, part.config) or part.tag
        elif not key:
            key = [str(part.held[name]) for name in part.names("labels")[:1]]
        first = kept.setdefault(tuple(key), part)
        if first is not part and not is_sure:
            raise UserError(
                f"{part.path}: both '{first.name}' and '{part.name}' may be the signal. Choose, as "
                f"in data.variables.signal={first.name}; a * in the name takes several."
            )
    return list(kept.values()) if len(kept) > 1 else [replace(*kept.values(), tag=())]


def _runs(part: Part) -> Iterator[Part]:
    """A cell or struct array holds runs if each has labels of its own, and otherwise trials."""
    if not isinstance(part.signal, list):
        yield part
        return
    count = len(part.signal)
    each = {n: v for n, v in part.held.items() if isinstance(v, list) and len(v) == count}
    described = [
        each[n]
        for role in ("labels", "onsets")
        for n in part.names(role)
        if n in each and n not in part.names("time")
    ]
    if max(map(np.ndim, part.signal)) == 2 and not any(_size(v) > count for v in described[:1]):
        yield part
        return
    for index, signal in enumerate(part.signal):
        # A list of channels or classes may happen to be as long as the list of runs.
        own = {
            n: v[index] for n, v in each.items() if as_array(v).dtype.kind != "U" or _is_nested(v)
        }
        if _size(signal):
            yield replace(
                part, signal=signal, held=part.held | own, tag=(*part.tag, str(index + 1)), taken={}
            )


def _is_nested(values: list[Any]) -> bool:
    return not all(map(np.isscalar, values))
