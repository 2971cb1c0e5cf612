"""Finds a recording's labels in a file whose name does not say that it holds them."""

from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from mi_lightning.config.data import Files
from mi_lightning.data.formats import reader, suffix
from mi_lightning.data.formats.arrays.layout import arrange
from mi_lightning.data.formats.arrays.parts import find_parts
from mi_lightning.data.formats.content import Content, NotARecording, SettingMismatchError, words
from mi_lightning.errors import UserError, listing

_OF_ANY_SIGNAL = {"s", "x", "cnt", "data", "eeg", "raw", "signal", "signals", "epochs", "trials"}


def is_label_file(path: Path, config: Files) -> bool:
    """Whether `data.label_file` names this file."""
    return fnmatchcase(path.name.lower(), (config.label_file or "").lower())


def named_label_file(recording: Path, config: Files) -> Path:
    """The file beside `recording` that `data.label_file` names. Of several, the most alike."""
    near = [
        path for path in sorted(recording.parent.iterdir()) if suffix(path) and path != recording
    ]
    named = [path for path in near if is_label_file(path, config)]
    if named and "*" in str(config.label_file):
        own = set(words(recording.stem))
        named = [path for path in named if _numbers(path) == _numbers(recording)]
        shared = {path: len(own & set(words(path.stem))) for path in named}
        named = [path for path in named if shared[path] == max(shared.values())]
    if len(named) != 1:
        raise SettingMismatchError(
            f"data.label_file={config.label_file} must name one file beside {recording}, and names "
            f"{len(named)}. With a *, the numbers in the two names must agree. The folder has "
            f"{listing((path.name for path in near), 8)}.",
            "label_file",
        )
    return named[0]


def paired(
    held: dict[str, Any], recording: Path, config: Files
) -> tuple[list[Content], Path] | None:
    """A MAT file's contents with the labels of another, and that other, if only one can be meant.

    The other file lies beside it and has no signal. Its labels fit, and it is named alike or is
    the only one there.

    Args:
        held: The variables of `recording`, among which no labels were found.
        recording: The file with the signal.
        config: How to read both.
    """
    near = [p for p in sorted(recording.parent.iterdir()) if suffix(p) == ".mat" and p != recording]
    near = [path for path in near if not path.name.startswith(".")]
    own = set(words(recording.stem)) - _OF_ANY_SIGNAL
    found = []
    for path in near:
        is_alike = own <= set(words(path.stem)) and _numbers(path) == _numbers(recording)
        if not (is_alike or len(near) == 1):
            continue
        try:
            contents = arrange(_without_signal(path, config) | held, recording, config)
        except UserError:
            continue
        if all(any(marker.text for marker in content.markers) for content in contents):
            found.append((contents, path))
    return found[0] if len(found) == 1 else None


def _without_signal(path: Path, config: Files) -> dict[str, Any]:
    """A file's variables, or none if it is a recording itself. Damage is reported on its turn."""
    try:
        held = reader(path).variables(path)
    except Exception:  # each library has its own ways to say that a file is damaged
        return {}
    try:
        find_parts(held, path, config.model_copy(update={"variables": None}))
    except NotARecording:
        return held
    return {}


def _numbers(path: Path) -> list[int]:
    return [int(word) for word in words(path.stem) if word.isdecimal()]
