"""Labels as files of arrays hold them: codes, names, or a row or column for each class."""

import numpy as np

from mi_lightning.data.formats.arrays.roles import Part, is_numeric, texts
from mi_lightning.data.formats.content import Content, Marker


def is_one_hot(values: np.ndarray) -> bool:
    return values.ndim == 2 and values.dtype.kind in "bfiu" and bool(np.isin(values, (0, 1)).all())


def is_trigger_line(values: np.ndarray) -> bool:
    """Small whole numbers that seldom change."""
    values = values.ravel()
    changes = np.mean(values[1:] != values[:-1])
    return bool(0 < changes < 0.1 and not np.any(values % 1) and abs(values).max() < 2**16)


def label_markers(values: np.ndarray, count: int, part: Part, content: Content) -> list[Marker]:
    """One for each of `count` trials or cues, under its class's name if the file gives one."""
    known = next((texts(v) for _, v in part.candidates("classes") if not is_numeric(v)), [])
    if is_one_hot(values):
        first = 0 if len(values) == count else part.first
        rows = values if len(values) == count else values.T
        codes = [str(first + index) for index in range(rows.shape[1])]
        if len(known) != len(codes):
            content.notes.append(f"the one-hot labels are numbered from {first}.")
            known = codes
        return [
            Marker("/".join(known[i] for i in on), aliases=tuple(codes[i] for i in on))
            for on in map(np.flatnonzero, rows)
        ]
    if values.ndim == 2:  # FieldTrip's first column, or the last of MNE's events
        column = 0 if "trialinfo" in part.taken["labels"] else -1
        content.notes.append(
            f"the labels are the {'last' if column else 'first'} of several columns."
        )
        values = (values if len(values) == count else values.T)[:, column]
    labels = texts(values)
    name = _names_of_codes(set(labels) - {""}, known, part.first)
    return [Marker(name.get(text, text), aliases=(text,)) for text in labels]


def _names_of_codes(codes: set[str], known: list[str], first: int) -> dict[str, str]:
    if not all(code.removeprefix("-").isdigit() for code in codes):
        return {}
    if len(codes) == len(known):
        return dict(zip(sorted(codes, key=int), known, strict=True))
    numbered = {str(number): name for number, name in enumerate(known, first)}
    return numbered if first and codes <= set(numbered) else {}  # a run may lack a class


def locked_events(
    labels: list[str], samples: np.ndarray, shape: tuple[int, int], cue: float
) -> list[Marker]:
    """For each of EEGLAB's epochs, the events that it was cut around.

    `samples` count through all the epochs from 0; `shape` is (trial, time), and `cue` a sample.
    """
    epochs: list[dict[str, float]] = [{} for _ in range(shape[0])]
    for label, sample in zip(labels, samples.tolist(), strict=True):
        epoch, offset = divmod(round(sample), shape[1])
        if 0 <= epoch < shape[0]:
            epochs[epoch][label] = min(abs(offset - cue), epochs[epoch].get(label, np.inf))
    locked = [[k for k, far in e.items() if far <= min(e.values()) + 1] for e in epochs]
    if len({tuple(names) for names in locked}) == 1:  # cut around a cross: the class comes later
        locked = [list(events) for events in epochs]
    return [Marker("/".join(names)) for names in locked]
