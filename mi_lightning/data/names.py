"""Matches the names that users type to the ones in the data."""

import re
from collections.abc import Iterable, Sequence

from mi_lightning.errors import UserError, suggestion


def in_order(names: Iterable[str]) -> list[str]:
    """Each name once, with S2 before S10."""

    def key(name: str) -> tuple[list[str], str]:
        parts = re.split(r"(\d+)", name)
        return [part.zfill(20) if part.isdigit() else part.lower() for part in parts], name

    return sorted(set(names), key=key)


def without_slashes(name: str) -> str:
    """A name that is taken from a path, such as `site/S1`, is shown as `site_S1`."""
    return re.sub(r"[/\\]", "_", name)


def select(wanted: Sequence[str] | None, present: Iterable[str], kind: str) -> list[str]:
    """The subjects or sessions asked for, as the data spells them: 1 finds 01 or S001."""
    names = in_order(present)
    if wanted is None:
        return names
    found = []
    for name in wanted:
        alike = [n for n in names if n.lower().lstrip("0") == name.lower().lstrip("0")]
        alike = alike or [n for n in names if name.isdigit() and number_in(n) == number_in(name)]
        if name not in names and len(alike) != 1:
            raise UserError(f"There is no {kind} '{name}'. {suggestion(name, names)}")
        found.append(name if name in names else alike[0])
    return in_order(found)


def number_in(name: str) -> str | None:
    """The number of a name such as `04`, `S004` or `run-4`."""
    match = re.fullmatch(r"[^\d]*0*(\d+)", name)
    return match[1] if match else None


def channel_key(name: str) -> str:
    """`C3..`, `EEG:C3` and `eeg c3-REF` are one electrode."""
    bare = re.sub(r"^(eeg|raw)[\s:._-]+(?=\D)|[\s_-]+(ref|le)$", "", name.strip().lower())
    return bare.strip(" .")


def same_channels(names: Iterable[str], others: Iterable[str]) -> bool:
    """Whether these are the same electrodes in the same order, however they are spelt."""
    return list(map(channel_key, names)) == list(map(channel_key, others))


def channel_rows(
    wanted: Sequence[str], present: Sequence[str], origin: str, kind: str = "channel"
) -> list[int]:
    keys = [channel_key(name) for name in present]
    for name in wanted:
        if channel_key(name) not in keys:
            raise UserError(f"{origin} has no {kind} '{name}'. {suggestion(name, present)}")
        if keys.count(channel_key(name)) > 1:
            raise UserError(f"{origin} has more than one {kind} named '{name}'.")
    return [keys.index(channel_key(name)) for name in wanted]
