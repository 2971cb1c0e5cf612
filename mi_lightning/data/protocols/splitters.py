"""Split the trials at random, by time, by EEG run or by subject.

The trials are given as rows of the trial table, which has one row for each trial.

The `group` column marks trials that are not independent, such as the windows of one trial. A
function here that returns a mask never separates the rows of a group. A mask is a boolean array
with one entry for each of the given rows.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mi_lightning.data.names import natural_order


def n_held_out(count: int, fraction: float) -> int:
    """Return how many of `count` items to reserve for validation or testing.

    The result is about `fraction` of the items: at least one, but never all. So it is 0 if `count`
    is 1.
    """
    return min(max(round(count * fraction), 1), count - 1)


def groups_by_class(rows: pd.DataFrame) -> list[np.ndarray]:
    """Return an array of group numbers for each class, in time order.

    A group is a set of dependent trials, such as the windows of one trial. It belongs to the class
    of its first trial.
    """
    first_rows = rows.drop_duplicates("group")
    return [of_class["group"].to_numpy() for _, of_class in first_rows.groupby("label")]


def stratified_share(rows: pd.DataFrame, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Choose a random `fraction` of each class's trials, and return a mask of the chosen rows.

    Whole groups are drawn, and not single rows. Rows with the same `group` are not independent,
    such as the windows that were cut from one trial, so they must stay together.

    If a class has only one group, that group is never chosen, so the class keeps training trials.
    """
    chosen = []
    for groups in groups_by_class(rows):
        chosen.append(rng.permutation(groups)[: n_held_out(len(groups), fraction)])
    return rows["group"].isin(np.concatenate(chosen)).to_numpy()


def stratified_folds(
    rows: pd.DataFrame, n_splits: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield the mask of the held-out rows for each fold of a stratified cross-validation.

    Each class's groups are shuffled and then given to the `n_splits` folds in turn. So every row is
    held out exactly once.

    Rows with the same `group` are not independent, such as the windows that were cut from one
    trial. They always stay together.
    """
    shuffled = np.concatenate([rng.permutation(groups) for groups in groups_by_class(rows)])
    for split in range(n_splits):
        yield rows["group"].isin(shuffled[split::n_splits]).to_numpy()


def blocks_with_every_class(rows: pd.DataFrame) -> np.ndarray:
    """Join consecutive EEG runs into blocks, so that each block contains trials of every class.

    A block ends as soon as it contains every class. Any remaining runs are added to the last block.
    If there is only one run, each series of consecutive trials of one class is treated as a run.

    Returns:
        Each row's block number, counted from 0.
    """
    runs = natural_order(rows["run"])
    if len(runs) > 1:
        run_of_row = pd.Index(runs).get_indexer(rows["run"])  # the position of its run in `runs`
    else:
        run_of_row = _number_same_class_series(rows)
    all_classes = set(rows["label"])
    classes_in_block = set()
    n_complete_blocks = 0
    block_of_row = np.zeros(len(rows), np.int64)
    for run_number, labels in rows["label"].groupby(run_of_row):
        block_of_row[run_of_row == run_number] = n_complete_blocks
        classes_in_block |= set(labels)
        if classes_in_block == all_classes:
            classes_in_block = set()
            n_complete_blocks += 1
    last_complete_block = n_complete_blocks - 1  # Any remaining runs join this block.
    return np.minimum(block_of_row, last_complete_block)


def _number_same_class_series(rows: pd.DataFrame) -> np.ndarray:
    """Number each series of consecutive rows with the same class, and return each row's number.

    For example, the labels A, A, B, A get 1, 1, 2, 3. Rows with the same `group`, such as the
    windows that were cut from one trial, all get the class and the number of that group's first
    row.
    """
    labels = rows.groupby("group")["label"].transform("first")
    stretch_numbers = labels.ne(labels.shift()).cumsum()
    return stretch_numbers.groupby(rows["group"]).transform("first").to_numpy()


def latest_share(rows: pd.DataFrame, fraction: float) -> np.ndarray:
    """Return a mask of the last `fraction` of the groups. The rows must be in time order.

    Rows with the same `group` are not independent, such as the windows that were cut from one
    trial. They always stay together.
    """
    groups = rows["group"].unique()
    n_earlier = len(groups) - n_held_out(len(groups), fraction)
    return rows["group"].isin(groups[n_earlier:]).to_numpy()


def random_subjects(rows: pd.DataFrame, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return a mask of all the rows of `count` subjects, who are chosen at random."""
    subjects = sorted(rows["subject"].unique())
    return rows["subject"].isin(rng.permutation(subjects)[:count]).to_numpy()


def trial_numbers(rows: pd.DataFrame) -> pd.Series:
    """Return the number of the trial that each row of the trial table belongs to.

    A trial has several rows if it was cut into shorter windows. Those rows get the same number.
    They are recognised by their equal label, cue time (`onset`) and `group`, which numbers the rows
    that must stay together in a split.
    """
    return rows.groupby(["group", "label", "onset"], sort=False, dropna=False).ngroup()


def earliest_of_each_class(rows: pd.DataFrame, count: int) -> pd.DataFrame:
    """Return the rows of early trials from the trial table, `count` trials in total.

    The first trial of every class is taken, then the second of every class, and so on. A trial that
    was cut into shorter windows has several rows, and all of them are returned.
    """
    numbers = trial_numbers(rows)
    first_windows = rows[~numbers.duplicated()]
    rank_in_class = first_windows.groupby("label").cumcount()
    rows_by_rank = rank_in_class.sort_values(kind="stable").index
    chosen = numbers[rows_by_rank[:count]]
    return rows[numbers.isin(chosen)].sort_index()
