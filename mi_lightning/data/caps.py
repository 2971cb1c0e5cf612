"""Convert an EEG signal from one cap (one set of electrodes) to another cap.

Training needs this when it starts from a saved decoder or a data set that has other channels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mi_lightning.data.montage import interpolation_matrix, positions
from mi_lightning.data.names import channel_key, channel_rows
from mi_lightning.errors import UserError, format_list

# A channel is interpolated only if an electrode lies this near to it. The distance is a little over
# one step of the 10-10 system.
MAX_DISTANCE_METRES = 0.045
MIN_ELECTRODES_TO_INTERPOLATE = 3
MIN_CHANNELS_IN_COMMON = 2


@dataclass(frozen=True)
class Conversion:
    """How to compute the wanted EEG channels from the channels that are present in a signal.

    Every wanted channel is in exactly one of the three lists.

    Attributes:
        matrix: The weights, (wanted channel, present channel). `matrix @ x` converts a signal.
        shared: The channels that both caps have, which are copied.
        interpolated: The channels that are estimated from the present electrodes.
        out_of_reach: The channels that are set to zero, because no electrode is known to be near.
    """

    matrix: np.ndarray
    shared: list[str]
    interpolated: list[str]
    out_of_reach: list[str]

    def describe(self) -> str:
        """Return a clause for a note, such as 'keeps the recorded channels C3, C4'."""
        clauses = []
        if self.shared:
            clauses.append(f"keeps the recorded channels {format_list(self.shared, 8)}")
        if self.interpolated:
            clauses.append(
                f"interpolates {format_list(self.interpolated, 8)} (not in the data) from the "
                "recorded channels with MNE"
            )
        if self.out_of_reach:
            clauses.append(
                f"sets the missing {format_list(self.out_of_reach, 8)} to zero, because no "
                "electrode is near enough to interpolate from"
            )
        return ", and ".join(clauses)


@lru_cache(maxsize=32)
def channel_conversion(present: tuple[str, ...], wanted: tuple[str, ...]) -> Conversion:
    """Return the conversion from the `present` channels to the `wanted` ones.

    A wanted channel is copied if the signal has a channel with the same name. Otherwise the wanted
    channel is interpolated if one of the signal's electrodes is near it, or else set to zero.

    Args:
        present: The names of the signal's channels, in its order.
        wanted: The names of the channels that the converted signal must have, in order.
    """
    present_keys = set(map(channel_key, present))
    shared_rows = [row for row, name in enumerate(wanted) if channel_key(name) in present_keys]
    shared = [wanted[row] for row in shared_rows]
    matrix = np.zeros((len(wanted), len(present)))
    shared_columns = channel_rows(shared, present, "The data")  # The text is for error messages.
    matrix[shared_rows, shared_columns] = 1

    # `sources` and `targets` map an index in `present` or `wanted` to that electrode's position.
    # Looking positions up imports MNE, so it is done only if a channel is missing.
    sources = positions(present) if len(shared) < len(wanted) else {}
    targets: dict[int, np.ndarray] = {}
    if len(sources) >= MIN_ELECTRODES_TO_INTERPOLATE:
        source_positions = np.array(list(sources.values()))
        for row, position in positions(wanted).items():
            distance = np.linalg.norm(source_positions - position, axis=1).min()
            if row not in shared_rows and distance <= MAX_DISTANCE_METRES:
                targets[row] = position
    if targets:
        # MNE can interpolate only channels that are marked as bad. So the missing channels are
        # added to the existing ones, and marked as bad.
        joint_cap = dict(enumerate([*sources.values(), *targets.values()]))
        n_sources = len(sources)
        weights = interpolation_matrix(joint_cap, bad=list(range(n_sources, len(joint_cap))))
        matrix[np.ix_(list(targets), list(sources))] = weights[n_sources:, :n_sources]
    return Conversion(
        matrix,
        shared=shared,
        interpolated=[wanted[row] for row in targets],
        out_of_reach=[name for row, name in enumerate(wanted) if not matrix[row].any()],
    )


def enough_in_common(count: int, *caps: Sequence[str]) -> bool:
    """Return whether `count` matching channels are enough to convert between these caps.

    The result is True if every channel of every cap matches. Otherwise `count` must be at least 2,
    and at least half the number of channels in the smallest cap.

    Args:
        count: The number of channels that match.
        *caps: The channel names of each cap.
    """
    if all(len(cap) == count for cap in caps):
        return True
    smallest_cap = min(map(len, caps))
    return count >= max(smallest_cap / 2, MIN_CHANNELS_IN_COMMON)


def require_overlap(present: Sequence[str], wanted: Sequence[str], owner: str) -> None:
    """Check that two caps cover about the same part of the head.

    Args:
        present: The names of the data's channels.
        wanted: The names of the other cap's channels.
        owner: What the other cap belongs to, for the message, such as "the decoder".

    Raises:
        UserError: If too few channels can be copied or interpolated, in either direction.
    """
    forward = channel_conversion(tuple(present), tuple(wanted))
    backward = channel_conversion(tuple(wanted), tuple(present))
    count = min(len(wanted) - len(forward.out_of_reach), len(present) - len(backward.out_of_reach))
    if not enough_in_common(count, present, wanted):
        raise UserError(
            f"The data's channels overlap too little with the channels of {owner}: only {count} "
            f"can be matched by name or interpolated. The data has {format_list(present, 12)}, and "
            f"{owner} has {format_list(wanted, 12)}. At least two channels must match, and at "
            "least half of the smaller set of channels. If your files do not use 10-20 names such "
            "as C3, rename the channels in your files."
        )
