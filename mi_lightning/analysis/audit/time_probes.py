"""Probes that know when each trial was recorded, and nothing about its signal.

In each probe, the training trials in a window of time around a test trial vote for their own class.
`order.py` tests these probes.
"""

from functools import partial

import numpy as np

from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.shuffling import Voter

NEIGHBOURS = 4
# Up to this many training units, votes come from a matrix. That is quicker than running sums, but
# its size grows with the square of the trials.
_MAX_UNITS_FOR_MATRIX = 1000
# For each test unit, a window has a start and a stop index into the sorted training units.
Window = tuple[np.ndarray, np.ndarray]


def neighbours(design: Design, whole_run: bool, train: np.ndarray, test: np.ndarray) -> Voter:
    """Return a voter in which the training units nearest in time vote.

    Only the nearest run with training units votes. If two runs are equally near, both do.

    Args:
        design: The design that the units belong to.
        whole_run: Whether all training units of that run vote, or only the nearest few. If the
            whole run would be all the training units, the nearest few vote in either case.
        train: The units that may vote.
        test: The units whose class is predicted.
    """
    run = design.units["run_index"].to_numpy()
    time = np.lexsort([design.units["order_in_session"], run]).argsort()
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
    """Return a voter in which units at about the same position in any run or session vote.

    Units at exactly the same position do not vote. Labs often repeat one random sequence in every
    run, and a slow drift cannot follow such a sequence.

    Args:
        position: How far each unit lies into its run or session, from 0 to 1.
        length: The number of units in that run or session.
        reach: How many units away a voter may be, for each unit.
        train: The units that may vote.
        test: The units whose class is predicted.
    """
    order = np.argsort(position[train])
    positions = position[train][order]
    # Three nested windows give nearer units more weight. The fourth has a negative weight, which
    # cancels the votes of units at exactly the same position.
    radii = [*(np.maximum(share * reach[test], 1.5) for share in (1, 2 / 3, 1 / 3)), 0.499]
    windows = [_within(positions, position[test], radius / length[test]) for radius in radii]
    return _voter(order, windows, [1, 1, 1, -3])


def _within(values: np.ndarray, centres: np.ndarray, radius: np.ndarray) -> Window:
    """Return the start and stop index of the sorted `values` within `radius` of each centre."""
    return values.searchsorted(centres - radius), values.searchsorted(centres + radius, "right")


def _voter(order: np.ndarray, windows: list[Window], weights: list[int]) -> Voter:
    """Build a voter from weighted windows around each test unit.

    The vote for a class is its weighted share in the windows, minus its share among all training
    units. Empty windows give a vote of zero.

    Args:
        order: The indices that sort the training units by time.
        windows: The windows, as indices into the sorted training units.
        weights: The weight of each window.
    """
    n_voters = len(order)
    starts, stops = np.swapaxes(windows, 0, 1)  # Each has the shape (window, test).
    total = (weights @ (stops - starts))[:, None]
    if n_voters <= _MAX_UNITS_FOR_MATRIX:
        rank = np.argsort(order)
        inside = (starts[..., None] <= rank) & (rank < stops[..., None])
        matrix = (np.tensordot(weights, inside, 1) - total / n_voters) / np.maximum(total, 1)
        return partial(np.matmul, matrix.astype(np.float32))

    def by_running_sums(in_class: np.ndarray) -> np.ndarray:
        """Compute the same votes as the matrix would, in memory that grows only linearly."""
        sums = np.zeros((n_voters + 1, in_class.shape[1]), np.float32)
        np.cumsum(in_class[order], 0, out=sums[1:])
        inside = sum(
            weight * (sums[stop] - sums[start])
            for weight, start, stop in zip(weights, starts, stops, strict=True)
        )
        return (inside - total * sums[-1] / n_voters) / np.maximum(total, 1)

    return by_running_sums
