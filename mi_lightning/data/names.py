"""Match the subject, session and channel names that users type to the names in the data."""

import re
from collections.abc import Iterable, Sequence

from mi_lightning.errors import UserError, format_list, suggestion

# What recording software adds to an electrode's name, as in "EEG:C3" and "C3-REF". The prefix stays
# if a number follows it, as in "EEG 001".
_CHANNEL_AFFIXES = re.compile(r"^(eeg|raw)[\s:._-]+(?=\D)|[\s_-]+(ref|le)$")


def natural_order(names: Iterable[str]) -> list[str]:
    """Return the distinct names in natural order, in which S2 comes before S10."""
    return sorted(set(names), key=_natural_sort_key)


def _natural_sort_key(name: str) -> tuple[list[str], str]:
    """Return a sort key that ignores upper and lower case, and puts `S2` before `S10`."""
    parts = re.split(r"(\d+)", name)
    return [part.zfill(20) if part.isdigit() else part.lower() for part in parts], name


def without_slashes(name: str) -> str:
    """Replace the slashes in a name that comes from a path, so that `site/S1` becomes `site_S1`."""
    return re.sub(r"[/\\]", "_", name)


def select(wanted: Sequence[str] | None, present: Iterable[str], kind: str) -> list[str]:
    """Return the subjects or sessions that the user asked for, spelt as in the data.

    An exact match always wins. Otherwise case and leading zeros are ignored, and a bare number
    matches a name that ends in that number. So "1" finds "01" or "S001".

    Args:
        wanted: The names that the user gave, such as `config.subjects`. None selects all.
        present: The names that the data has. They may repeat.
        kind: What the names are, for the error message, such as "subject".

    Returns:
        The matching names, each once, in natural order.

    Raises:
        UserError: If a wanted name matches none of the data's names, or more than one.

    Example:
        >>> select(["10", "2"], ["S001", "S002", "S010"], "subject")
        ['S002', 'S010']
        >>> select(None, ["S10", "S2"], "subject")
        ['S2', 'S10']
    """
    names = natural_order(present)
    if wanted is None:
        return names
    selected = []
    for name in wanted:
        matches = _matching_names(name, names)
        if len(matches) > 1:
            raise UserError(
                f"The {kind} '{name}' could mean any of {format_list(matches)}. Give the full name."
            )
        if not matches:
            raise UserError(f"There is no {kind} '{name}'. {suggestion(name, names)}")
        selected.append(matches[0])
    return natural_order(selected)


def _matching_names(wanted: str, names: list[str]) -> list[str]:
    """Return the names that match `wanted`.

    Three rules are tried in order, until one finds a name: the exact name, the same name apart from
    case and leading zeros, and the same final number (so "1" matches "S001").
    """
    if wanted in names:
        return [wanted]
    simplified = wanted.lower().lstrip("0")
    matches = [name for name in names if name.lower().lstrip("0") == simplified]
    if not matches and wanted.isdigit():
        matches = [name for name in names if number_in(name) == number_in(wanted)]
    return matches


def number_in(name: str) -> str | None:
    """Return the number that a name ends in, without leading zeros: "4" for `S004` or `run-4`.

    The result is None if the name does not end in a number, or has another number before it.
    """
    match = re.fullmatch(r"[^\d]*0*(\d+)", name)
    return match[1] if match else None


def channel_key(name: str) -> str:
    """Return a channel's name in the form that is used to compare it with others.

    `C3..`, `EEG:C3` and `eeg c3-REF` are the same electrode, and all become `c3`.
    """
    return _CHANNEL_AFFIXES.sub("", name.strip().lower()).strip(" .")


def same_channels(names: Iterable[str], others: Iterable[str]) -> bool:
    """Return whether two lists contain the same electrodes in the same order.

    Spelling is ignored, so `C3` equals `EEG:C3`.
    """
    return list(map(channel_key, names)) == list(map(channel_key, others))


def channel_rows(
    wanted: Sequence[str], present: Sequence[str], origin: str, kind: str = "channel"
) -> list[int]:
    """Return the index in `present` of each wanted channel, ignoring differences in spelling.

    Args:
        wanted: The names to find.
        present: The names of the signal's channels, in its order.
        origin: What the channels belong to, for error messages, such as a file's name.
        kind: The word for a channel in those messages.

    Raises:
        UserError: If a wanted channel is missing, or if its name matches several channels.
    """
    keys = [channel_key(name) for name in present]
    rows = []
    for name in wanted:
        key = channel_key(name)
        if key not in keys:
            raise UserError(f"{origin} has no {kind} '{name}'. {suggestion(name, present)}")
        if keys.count(key) > 1:
            raise UserError(
                f"{origin} has more than one {kind} named '{name}'. Rename them so that each name "
                "is unique."
            )
        rows.append(keys.index(key))
    return rows
