"""Classifiers (probes) that predict a trial's class from its recording time alone, without EEG.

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
    """Return a function that predicts a test unit's class from the nearest training units.

    A unit is one trial with all its windows. The training units that were recorded closest in time
    each vote for their own class. Only units of the nearest EEG run with training units vote. If
    two EEG runs are equally near, units of both vote.

    Args:
        design: The trials and folds. Its table `units` has each unit's EEG run and place in time.
        whole_run: If True, all training units of that EEG run vote. If False, only the nearest
            `NEIGHBOURS` units vote. False is also used if the EEG run contains all the training
            units, because the votes would then be the same for every test unit.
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
    """Return a function that predicts a test unit's class from its position in time.

    A unit is one trial with all its windows. Training units at about the same position in any EEG
    run or session each vote for their own class. For example, early trials of other sessions
    predict an early test trial.

    Units at exactly the same position do not vote. Labs often repeat one random sequence of classes
    in every EEG run, and a slow drift in the signal cannot reveal such a sequence.

    Args:
        position: Each unit's position in its EEG run or session, from 0 (start) to 1 (end).
        length: For each unit, the number of units in its EEG run or session.
        reach: For each unit, the largest distance to a voter, counted in units.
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
    """Return a function that computes each test unit's vote for one class.

    A unit is one trial. A window here is a range of training units that are near the test unit in
    time. The vote is the weighted fraction of the units in the windows that belong to the class,
    minus that fraction among all training units. If the windows are empty, the vote is zero.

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
