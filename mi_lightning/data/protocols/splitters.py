"""Ways to divide rows of the trial table. None of them parts the trials of a group."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mi_lightning.data.names import in_order

Rng = np.random.Generator


def share_of(count: int, fraction: float) -> int:
    """At least one, and never all."""
    return min(max(round(count * fraction), 1), count - 1)


def groups_by_class(rows: pd.DataFrame) -> list[np.ndarray]:
    """Each class's groups in time order. A group counts for the class of its first trial."""
    firsts = rows.drop_duplicates("group")
    return [part["group"].to_numpy() for _, part in firsts.groupby("label")]


def stratified_share(rows: pd.DataFrame, fraction: float, rng: Rng) -> np.ndarray:
    """A mask of about `fraction` of each class. A class with a single group keeps it."""
    picks = [rng.permutation(g)[: share_of(len(g), fraction)] for g in groups_by_class(rows)]
    return rows["group"].isin(np.concatenate(picks)).to_numpy()


def stratified_folds(rows: pd.DataFrame, n_splits: int, rng: Rng) -> Iterator[np.ndarray]:
    """Masks that share out each class's groups like a deck of cards."""
    deck = np.concatenate([rng.permutation(groups) for groups in groups_by_class(rows)])
    for split in range(n_splits):
        yield rows["group"].isin(deck[split::n_splits]).to_numpy()


def blocks_with_every_class(rows: pd.DataFrame) -> np.ndarray:
    """Each row's block: the fewest neighbouring runs with every class. The rest join the last.

    In a session of one run, each unbroken stretch of one class stands for a run.
    """
    if len(runs := in_order(rows["run"])) > 1:
        piece = pd.Index(runs).get_indexer(rows["run"])
    else:
        label = rows.groupby("group")["label"].transform("first")
        piece = (
            label.ne(label.shift()).cumsum().groupby(rows["group"]).transform("first").to_numpy()
        )
    classes, seen, n_whole = set(rows["label"]), set(), 0
    block = np.zeros(len(rows), np.int64)
    for number, labels in rows["label"].groupby(piece):
        block[piece == number] = n_whole
        seen |= set(labels)
        if seen == classes:
            seen, n_whole = set(), n_whole + 1
    return np.minimum(block, n_whole - 1)


def latest_share(rows: pd.DataFrame, fraction: float) -> np.ndarray:
    groups = rows["group"].unique()
    return rows["group"].isin(groups[len(groups) - share_of(len(groups), fraction) :]).to_numpy()


def random_subjects(rows: pd.DataFrame, count: int, rng: Rng) -> np.ndarray:
    subjects = sorted(rows["subject"].unique())
    return rows["subject"].isin(rng.permutation(subjects)[:count]).to_numpy()


def trial_numbers(rows: pd.DataFrame) -> pd.Series:
    """A number for each row, which the windows of one trial share."""
    return rows.groupby(["group", "label", "onset"], sort=False, dropna=False).ngroup()


def earliest_of_each_class(rows: pd.DataFrame, count: int) -> pd.DataFrame:
    """The rows of `count` trials, with all their windows. The classes take turns."""
    numbers = trial_numbers(rows)
    firsts = rows[~numbers.duplicated()]
    turn = firsts.groupby("label").cumcount()
    chosen = numbers[turn.sort_values(kind="stable").index[:count]]
    return rows[numbers.isin(chosen)].sort_index()
