"""Classifiers (probes) that predict a trial's class from its recording time alone, without EEG.

In each probe, the training trials that are near a test trial in time vote for their own class.
`order.py` tests these probes.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from mi_lightning.analysis.audit.design import TrialsAndFolds
from mi_lightning.analysis.audit.shuffling import VoteFunction

NEIGHBOURS = 4
# Up to this many training trials, votes come from a matrix. That is quicker than running sums, but
# its size grows with the square of the trials.
_MAX_TRIALS_FOR_MATRIX = 1000
_MIN_RADIUS_TRIALS = 1.5  # This always reaches the trial before and the trial after.
_SAME_POSITION_RADIUS_TRIALS = 0.499


class IndexRange(NamedTuple):
    """For each test trial, a range of the training trials after they were sorted by time."""

    start: np.ndarray
    stop: np.ndarray


def vote_by_neighbours(
    dataset: TrialsAndFolds, whole_run: bool, train: np.ndarray, test: np.ndarray
) -> VoteFunction:
    """Return a function that predicts each test trial's class from the nearest training trials.

    The training trials that were recorded closest in time each vote for their own class. They all
    come from the nearest EEG run that has training trials, or from two runs that are equally near.
    The returned function takes a 0/1 mask of one class's training trials, and returns its votes.

    Args:
        dataset: The trials and folds.
        whole_run: If True, all training trials of that EEG run vote. If False, only the nearest
            `NEIGHBOURS` of them vote.
        train: The indices of the training trials.
        test: The indices of the test trials.
    """
    run_index = dataset.one_row_per_trial["run_index"].to_numpy()
    time = _rank_in_time(dataset)
    train_order = np.argsort(time[train])
    train_runs, train_times = run_index[train][train_order], time[train][train_order]
    test_runs, test_times = run_index[test], time[test]

    # A test trial's candidates are the few training trials just before it and just after it.
    offsets = np.arange(-NEIGHBOURS, NEIGHBOURS)
    candidates = np.searchsorted(train_times, test_times)[:, None] + offsets  # (test trial, offset)
    candidate_exists = (candidates >= 0) & (candidates < len(train))
    candidates = candidates.clip(0, len(train) - 1)
    run_distances = np.abs(train_runs[candidates] - test_runs[:, None])
    nearest_run_distance = run_distances.min(axis=1)

    # The training trials are sorted by time, so each test trial's voters are one slice of them. An
    # `IndexRange` has the start and the stop of that slice for every test trial.
    run_slices = _range_within(train_runs, test_runs, radius=nearest_run_distance)
    n_voters = run_slices.stop - run_slices.start
    # If all training trials voted, every test trial would get the same votes, which is useless.
    would_all_vote = (n_voters == len(train)).all()
    if whole_run and not would_all_vote:
        # There is a single slice for each test trial, so all its voters have the same weight.
        return _make_vote_function(train_order, [run_slices], weights=[1])

    # Shorten each slice to the nearest `NEIGHBOURS` trials of that EEG run.
    may_vote = candidate_exists & (run_distances == nearest_run_distance[:, None])
    time_distances = np.abs(train_times[candidates] - test_times[:, None])
    nearest_first = np.sort(np.where(may_vote, time_distances, np.inf))
    distance_to_last_neighbour = nearest_first[:, NEIGHBOURS - 1]
    time_slices = _range_within(train_times, test_times, radius=distance_to_last_neighbour)
    overlap = IndexRange(
        start=np.maximum(run_slices.start, time_slices.start),
        stop=np.minimum(run_slices.stop, time_slices.stop),
    )
    return _make_vote_function(train_order, [overlap], weights=[1])


def _rank_in_time(dataset: TrialsAndFolds) -> np.ndarray:
    """Return each trial's place in the order of recording: 0 for the first trial, then 1, 2, ..."""
    trials = dataset.one_row_per_trial
    earliest_first = np.lexsort([trials["order_in_session"], trials["run_index"].to_numpy()])
    return earliest_first.argsort()  # This inverts the permutation.


def vote_by_position(
    position: np.ndarray,
    run_length: np.ndarray,
    radius: np.ndarray,
    train: np.ndarray,
    test: np.ndarray,
) -> VoteFunction:
    """Return a function that predicts a test trial's class from how early or late it was recorded.

    Training trials at a similar position in any EEG run each vote for their own class. For example,
    the early trials of other runs predict an early test trial. The caller may also measure the
    position and the length within sessions, instead of EEG runs.

    Args:
        position: Each trial's position in its EEG run, from 0 (start) to 1 (end).
        run_length: For each trial, the number of trials in its EEG run.
        radius: For each trial, how many trials away a voting trial may be.
        train: The indices of the training trials.
        test: The indices of the test trials.
    """
    train_order = np.argsort(position[train])
    train_positions = position[train][train_order]
    # A trial votes once in each of three nested ranges, so nearer trials have more weight.
    radii = [np.maximum(share * radius[test], _MIN_RADIUS_TRIALS) for share in (1, 2 / 3, 1 / 3)]
    weights = [1, 1, 1]
    # Labs often repeat one sequence of classes in every EEG run, so a trial at exactly the same
    # position would reveal the class. A decoder cannot exploit that, because EEG does not show the
    # exact position. So cancel that trial's three votes, to avoid a false alarm.
    radii.append(np.full(len(test), _SAME_POSITION_RADIUS_TRIALS))
    weights.append(-3)
    ranges = [
        _range_within(train_positions, position[test], radius_in_trials / run_length[test])
        for radius_in_trials in radii
    ]
    return _make_vote_function(train_order, ranges, weights)


def _range_within(values: np.ndarray, centres: np.ndarray, radius: np.ndarray) -> IndexRange:
    """Return the start and stop index of the sorted `values` within `radius` of each centre."""
    return IndexRange(
        start=values.searchsorted(centres - radius),
        stop=values.searchsorted(centres + radius, side="right"),
    )


def _make_vote_function(
    train_order: np.ndarray, ranges: list[IndexRange], weights: list[int]
) -> VoteFunction:
    """Return a function that measures how common a class is near each test trial in time.

    For example, a class has 3 of the 4 training trials near a test trial, but only half of all
    training trials. Its vote for that test trial is 0.75 - 0.5. With no trial nearby, it is zero.

    The returned function receives a 0/1 mask of the class's training trials, as (training trial,
    shuffle of the labels). It returns the votes, as (test trial, shuffle).

    Args:
        train_order: The indices that sort the training trials by time.
        ranges: Each item is one definition of "nearby". For test trial i, the nearby trials are
            `train_order[item.start[i] : item.stop[i]]`.
        weights: A weight for each item of `ranges`. A training trial counts with the sum of the
            weights of the ranges that contain it.
    """
    n_train = len(train_order)
    starts = np.array([nearby.start for nearby in ranges])  # (range, test trial)
    stops = np.array([nearby.stop for nearby in ranges])
    total_weight = (weights @ (stops - starts))[:, None]
    if n_train <= _MAX_TRIALS_FOR_MATRIX:
        rank_in_time = np.argsort(train_order)  # This is 0 for the earliest training trial.
        # This mask is (range, test trial, training trial).
        is_inside = (starts[..., None] <= rank_in_time) & (rank_in_time < stops[..., None])
        pair_weights = np.tensordot(weights, is_inside, axes=1)  # (test trial, training trial)
        # Multiplying this matrix by the class's mask gives the nearby share minus the overall one.
        matrix = (pair_weights - total_weight / n_train) / np.maximum(total_weight, 1)
        return partial(np.matmul, matrix.astype(np.float32))

    def vote_by_running_sums(in_class: np.ndarray) -> np.ndarray:
        """Compute the same votes as the matrix would, in memory that grows only linearly."""
        n_shuffles = in_class.shape[1]
        # Row i counts the class's trials among the i earliest training trials.
        running_count = np.zeros((n_train + 1, n_shuffles), np.float32)
        np.cumsum(in_class[train_order], axis=0, out=running_count[1:])
        class_weight = sum(
            weight * (running_count[stop] - running_count[start])
            for weight, start, stop in zip(weights, starts, stops, strict=True)
        )
        expected_weight = total_weight * running_count[-1] / n_train
        return (class_weight - expected_weight) / np.maximum(total_weight, 1)

    return vote_by_running_sums
