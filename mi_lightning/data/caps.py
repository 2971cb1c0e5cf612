"""Converts a signal from one set of electrodes to another."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mi_lightning.data.montage import interpolation, positions
from mi_lightning.data.names import channel_key, channel_rows
from mi_lightning.errors import UserError, listing

REACH_METRES = 0.045  # a little over one step of the 10-10 system
FEWEST_TO_INTERPOLATE = 3
FEWEST_IN_COMMON = 2


@dataclass(frozen=True)
class Conversion:
    """How each wanted channel is made. The three lists together hold all the wanted names."""

    matrix: np.ndarray  # (wanted, present)
    shared: list[str]
    interpolated: list[str]
    out_of_reach: list[str]  # these are zero

    def describe(self) -> str:
        """A clause such as 'takes C3, C4 by name, and interpolates Cz with MNE'."""
        parts = []
        if self.shared:
            parts.append(f"takes the shared channels {listing(self.shared, 8)} by name")
        if self.interpolated:
            parts.append(f"interpolates {listing(self.interpolated, 8)} with MNE")
        if self.out_of_reach:
            parts.append(f"sets {listing(self.out_of_reach, 8)} to zero, as no electrode is near")
        return ", and ".join(parts)


@lru_cache(maxsize=32)
def convert(present: tuple[str, ...], wanted: tuple[str, ...]) -> Conversion:
    """A wanted channel is taken by its name, or else interpolated if an electrode lies near it."""
    keys = set(map(channel_key, present))
    shared = [row for row, name in enumerate(wanted) if channel_key(name) in keys]
    matrix = np.zeros((len(wanted), len(present)))
    matrix[shared, channel_rows([wanted[row] for row in shared], present, "The data")] = 1
    near: dict[int, np.ndarray] = {}
    sources = positions(present) if len(shared) < len(wanted) else {}
    if len(sources) >= FEWEST_TO_INTERPOLATE:
        places = np.array(list(sources.values()))
        for row, place in positions(wanted).items():
            if row not in shared and np.linalg.norm(places - place, axis=1).min() <= REACH_METRES:
                near[row] = place
    if near:
        both = dict(enumerate([*sources.values(), *near.values()]))
        weights = interpolation(both, bad=list(both)[len(sources) :])
        matrix[np.ix_(list(near), list(sources))] = weights[len(sources) :, : len(sources)]
    return Conversion(
        matrix,
        shared=[wanted[row] for row in shared],
        interpolated=[wanted[row] for row in near],
        out_of_reach=[name for row, name in enumerate(wanted) if not matrix[row].any()],
    )


def enough_in_common(count: int, *caps: Sequence[str]) -> bool:
    """Whether `count` channels are at least half of the smallest cap, and not a lone one."""
    is_whole = all(len(cap) == count for cap in caps)
    return is_whole or count >= max(min(map(len, caps)) / 2, FEWEST_IN_COMMON)


def require_overlap(present: Sequence[str], wanted: Sequence[str], whose: str) -> None:
    """Refuse caps that cover different parts of the head. `whose` names the owner of `wanted`."""
    there, back = convert(tuple(present), tuple(wanted)), convert(tuple(wanted), tuple(present))
    count = min(len(wanted) - len(there.out_of_reach), len(present) - len(back.out_of_reach))
    if not enough_in_common(count, present, wanted):
        raise UserError(
            f"The data's channels overlap too little with those of {whose}: only {count} can be "
            f"matched by name or interpolated. The data has {listing(present, 12)}, and {whose} "
            f"has {listing(wanted, 12)}. At least two channels, and half of the smaller cap, must "
            "match. If your channels have no 10-20 names, give them those in the files."
        )
