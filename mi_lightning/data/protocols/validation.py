"""Choose the validation trials of a fold, for ordinary training and for hyperparameter searches."""

import numpy as np
import pandas as pd

from mi_lightning.config.protocols import Protocol
from mi_lightning.data.protocols import splitters
from mi_lightning.errors import UserError


def validation_mask(
    name: str, rows: pd.DataFrame, fraction: float, protocol: Protocol
) -> np.ndarray:
    """Choose the rows that a fold uses for validation.

    If the rows have several subjects, whole subjects are chosen. For a single subject, the latest
    EEG runs are chosen with `protocol.val_by=run`, or the latest trials with a chronological split.
    Otherwise a random share of each class is chosen.

    Args:
        name: The fold's name. It is part of the random seed, so each fold draws differently.
        rows: The rows of the trial table that the fold may learn from.
        fraction: About what share of the rows to use for validation.
        protocol: The `protocol` settings.

    Returns:
        A boolean array that is true for the validation rows.
    """
    rng = np.random.default_rng([protocol.seed, *name.encode()])
    n_subjects = rows["subject"].nunique()
    if n_subjects > 1:
        return splitters.random_subjects(rows, splitters.n_held_out(n_subjects, fraction), rng)
    if protocol.val_by == "run":
        block_of_row = _blocks_of_runs(rows)
        n_blocks = block_of_row.max() + 1
        return block_of_row >= n_blocks - splitters.n_held_out(n_blocks, fraction)
    if _is_chronological(protocol):
        return splitters.latest_share(rows, fraction)
    return splitters.stratified_share(rows, fraction, rng)


def cross_validation_masks(
    rows: pd.DataFrame, n_splits: int, protocol: Protocol
) -> list[np.ndarray]:
    """Choose the validation rows of each inner fold, so that every row is chosen exactly once.

    A hyperparameter search divides the training trials of one fold (the "outer" fold) again, into
    "inner" folds, on which it scores its settings.

    If the rows have several subjects, whole subjects are chosen. For a single subject, whole EEG
    runs are chosen with `protocol.val_by=run`. Otherwise a random share of each class is chosen.

    Args:
        rows: The rows of the trial table that the outer fold may learn from.
        n_splits: The number of inner folds. There are fewer if there are too few subjects or runs.
        protocol: The `protocol` settings.

    Returns:
        For each inner fold, a boolean array that is true for its validation rows.

    Raises:
        UserError: If the protocol's split is chronological.
    """
    if _is_chronological(protocol):
        raise UserError(
            "protocol.split=chronological keeps the trials in time order. But with "
            "sweep.inner_splits above 1, the search cross-validates, which would mix early and "
            "late trials. Set sweep.inner_splits=1, so that it uses a single validation set."
        )
    rng = np.random.default_rng(protocol.seed)
    subjects = rng.permutation(sorted(rows["subject"].unique()))
    if len(subjects) > 1:
        n_splits = min(n_splits, len(subjects))
        return [rows["subject"].isin(subjects[i::n_splits]).to_numpy() for i in range(n_splits)]
    if protocol.val_by == "run":
        block_of_row = _blocks_of_runs(rows)
        return [block_of_row % n_splits == i for i in range(min(n_splits, block_of_row.max() + 1))]
    return list(splitters.stratified_folds(rows, n_splits, rng))


def _is_chronological(protocol: Protocol) -> bool:
    """Return whether `protocol.split` is chronological. Not every protocol has that key."""
    return getattr(protocol, "split", None) == "chronological"


def _blocks_of_runs(rows: pd.DataFrame) -> np.ndarray:
    """Join one subject's consecutive EEG runs into blocks that each contain every class.

    A block may include runs from several sessions.

    Returns:
        Each row's block number, counted from 0.

    Raises:
        UserError: If the runs form fewer than two blocks.
    """
    runs = rows["session"] + " " + rows["run"]
    if runs.nunique() > 1:
        block_of_row = splitters.blocks_with_every_class(rows.assign(run=runs))
        if block_of_row.max() > 0:
            return block_of_row
    raise UserError(
        f"Subject {rows['subject'].iloc[0]} has too few EEG runs for protocol.val_by=run, which "
        "validates on whole runs. The runs for training and the runs for validation must each "
        "contain every class. Set protocol.val_by=trial to validate on single trials instead."
    )
