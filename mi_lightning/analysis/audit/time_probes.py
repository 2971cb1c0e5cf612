"""Probes that know when each trial was recorded, and nothing of its signal.

In each, the training trials that lie in some window of time around a test trial vote for its class.
"""

from functools import partial

import numpy as np

from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.shuffling import Voter

NEIGHBOURS = 4
_MOST_FOR_A_MATRIX = 1000  # voters; a matrix is quicker, but grows with the square of the trials
Window = tuple[np.ndarray, np.ndarray]  # for each test unit, a start and a stop among the voters


def neighbours(design: Design, whole_run: bool, train: np.ndarray, test: np.ndarray) -> Voter:
    """The nearest run votes, or only its nearest trials. Two runs that are as near both vote."""
    run = design.units["take"].to_numpy()
    time = np.lexsort([design.units["place"], run]).argsort()
    order = np.argsort(time[train])
    runs, times = run[train][order], time[train][order]
    around = np.searchsorted(times, time[test])[:, None] + np.arange(-NEIGHBOURS, NEIGHBOURS)
    exists = (around >= 0) & (around < len(train))
    around = around.clip(0, len(train) - 1)
    runs_apart = np.abs(runs[around] - run[test, None])
    start, stop = _within(runs, run[test], runs_apart.min(1))
    if not whole_run or (stop - start == len(train)).all():
        may_vote = exists & (runs_apart == runs_apart.min(1, keepdims=True))
        apart = np.where(may_vote, np.abs(times[around] - time[test, None]), np.inf)
        near_start, near_stop = _within(times, time[test], np.sort(apart)[:, NEIGHBOURS - 1])
        start, stop = np.maximum(start, near_start), np.minimum(stop, near_stop)
    return _voter(order, [(start, stop)], [1])


def same_position(
    position: np.ndarray, length: np.ndarray, reach: np.ndarray, train: np.ndarray, test: np.ndarray
) -> Voter:
    """Trials at about the same stage of any run, or of any session, vote.

    Trials at the very same stage do not. Labs often repeat one random sequence in every run, and a
    slow drift cannot follow that.

    Args:
        position: How far each unit lies into its run or session, from 0 to 1.
        length: The number of units in that run or session.
        reach: How many units away a voter may be.
        train: The units that may vote.
        test: The units whose class is asked for.
    """
    order = np.argsort(position[train])
    positions = position[train][order]
    # Windows within one another, so that nearer trials weigh more. The last takes out the middle.
    radii = [*(np.maximum(share * reach[test], 1.5) for share in (1, 2 / 3, 1 / 3)), 0.499]
    windows = [_within(positions, position[test], radius / length[test]) for radius in radii]
    return _voter(order, windows, [1, 1, 1, -3])


def _within(values: np.ndarray, centres: np.ndarray, radius: np.ndarray) -> Window:
    return values.searchsorted(centres - radius), values.searchsorted(centres + radius, "right")


def _voter(order: np.ndarray, windows: list[Window], weights: list[int]) -> Voter:
    """Votes with a class's weighted share in the windows, less its share among all voters.

    `order` sorts the training units by time. Empty windows give no vote.
    """
    n_voters = len(order)
    starts, stops = np.swapaxes(windows, 0, 1)  # each is (window, test)
    total = (weights @ (stops - starts))[:, None]
    if n_voters <= _MOST_FOR_A_MATRIX:
        rank = np.argsort(order)
        inside = (starts[..., None] <= rank) & (rank < stops[..., None])
        matrix = (np.tensordot(weights, inside, 1) - total / n_voters) / np.maximum(total, 1)
        return partial(np.matmul, matrix.astype(np.float32))

    def by_running_sums(in_class: np.ndarray) -> np.ndarray:
        sums = np.zeros((n_voters + 1, in_class.shape[1]), np.float32)
        np.cumsum(in_class[order], 0, out=sums[1:])
        inside = sum(
            w * (sums[b] - sums[a]) for w, a, b in zip(weights, starts, stops, strict=True)
        )
        return (inside - total * sums[-1] / n_voters) / np.maximum(total, 1)

    return by_running_sums
