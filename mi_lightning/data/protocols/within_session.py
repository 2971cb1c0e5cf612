"""Split each EEG session into training and test trials (`protocol=within_session`).

With `pool_sessions`, as in `protocol=within_subject`, all of a subject's sessions count as one.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mi_lightning.config.protocols import WithinSession
from mi_lightning.data.names import natural_order
from mi_lightning.data.protocols import splitters
from mi_lightning.data.protocols.outer_split import OuterSplit
from mi_lightning.errors import UserError

_DEFAULT_SPLITS = 5
_SUGGESTED_SPLITS = ("stratified", "chronological", "by_run", "by_block")


def within_session(config: WithinSession, table: pd.DataFrame) -> Iterator[OuterSplit]:
    """Yield the splits of each session, or of each subject if the sessions are pooled.

    Args:
        config: The protocol's settings. Its `split` says whether to divide by trial, run or time.
        table: The table of all trials.

    Raises:
        UserError: If a session has too few trials or runs for the splits.
    """
    for subject in natural_order(table["subject"]):
        subject_rows = table[table["subject"] == subject]
        sessions = {
            session: subject_rows[subject_rows["session"] == session]
            for session in natural_order(subject_rows["session"])
        }
        if config.pool_sessions:
            rows = pd.concat(sessions.values())
            yield from _split_rows(config, rows, f"subject-{subject}", f"Subject {subject}")
        else:
            for session, rows in sessions.items():
                name = f"subject-{subject}_session-{session}"
                yield from _split_rows(config, rows, name, f"Subject {subject}, session {session}")


def _split_rows(
    config: WithinSession, rows: pd.DataFrame, name: str, session_name: str
) -> Iterator[OuterSplit]:
    """Yield the splits of one session, or of all sessions of one subject together.

    Args:
        config: The protocol's settings.
        rows: The rows of the trial table to divide.
        name: The start of each fold's name.
        session_name: What error messages call these rows, such as "Subject 1, session 2".
    """
    with_unique_runs = rows
    if config.pool_sessions:  # Different sessions can have runs with the same name.
        with_unique_runs = rows.assign(run=rows["session"] + " " + rows["run"])
    masks = _train_and_test_masks(config, with_unique_runs, session_name)
    for number, (is_train, is_test) in enumerate(masks, 1):
        yield OuterSplit(f"{name}_split-{number}", rows[is_train], rows[is_test], number)


def _train_and_test_masks(
    config: WithinSession, rows: pd.DataFrame, session_name: str
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return two boolean masks for each split: the rows to learn from, and the rows to test."""
    if config.split == "chronological":
        return _chronological_masks(config, rows, session_name)
    if config.split == "official":
        test_masks = [_official_test_mask(rows, session_name)]
    elif config.split == "by_run":
        test_masks = _test_masks_by_run(config, rows, session_name)
    elif config.split == "by_block":
        test_masks = _test_masks_by_block(config, rows, session_name)
    else:
        test_masks = _stratified_test_masks(config, rows, session_name)
    return [(~is_test, is_test) for is_test in test_masks]


def _chronological_masks(
    config: WithinSession, rows: pd.DataFrame, session_name: str
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return (train, test) masks in which the test trials always come after the training trials.

    With a `test_fraction`, one split tests the latest trials. Otherwise the rows are cut into
    consecutive parts. Each split tests one part, and trains on all the earlier parts. So the first
    part is never tested.
    """
    if config.test_fraction:
        is_test = splitters.latest_share(rows, config.test_fraction)
        return [(~is_test, is_test)]
    # A group is one trial, or several rows that must stay together, such as one trial's windows.
    group_of_row, groups = pd.factorize(rows["group"])  # numbered from 0, in time order
    n_splits = _choose_n_splits(
        config, session_name, maximum=len(groups) - 1, items_name="trials", minimum=1
    )
    n_parts = n_splits + 1
    part_of_row = group_of_row * n_parts // len(groups)
    return [(part_of_row < part, part_of_row == part) for part in range(1, n_parts)]


def _official_test_mask(rows: pd.DataFrame, session_name: str) -> np.ndarray:
    """Return a mask of the rows that the data set's authors reserve for testing."""
    is_test = rows["official_test"].to_numpy()
    if is_test.all() or not is_test.any():
        raise UserError(
            f"{session_name} is not split into official training and test runs, which "
            "protocol.split=official needs. If the data set reserves whole sessions for testing, "
            "use protocol=cross_session. Otherwise set protocol.split=stratified."
        )
    return is_test


def _test_masks_by_run(
    config: WithinSession, rows: pd.DataFrame, session_name: str
) -> list[np.ndarray]:
    """Return a mask of each split's test rows, which are whole EEG runs.

    By default, each split tests one run. With 2 splits, the first tests runs 1, 3, 5, and so on.
    """
    runs = natural_order(rows["run"])
    n_splits = _choose_n_splits(
        config, session_name, maximum=len(runs), items_name="runs", default=len(runs)
    )
    return [rows["run"].isin(runs[split::n_splits]).to_numpy() for split in range(n_splits)]


def _test_masks_by_block(
    config: WithinSession, rows: pd.DataFrame, session_name: str
) -> list[np.ndarray]:
    """Return a mask of each split's test rows. Each split tests one or more whole blocks.

    A block is a series of consecutive EEG runs that together contain every class.
    """
    block_of_row = splitters.blocks_with_every_class(rows)  # numbered from 0
    n_blocks = block_of_row.max() + 1
    n_splits = _choose_n_splits(config, session_name, maximum=n_blocks, items_name="blocks")
    # For example, 4 blocks in 2 splits go to the splits 0, 0, 1, 1.
    split_of_row = block_of_row * n_splits // n_blocks
    return [split_of_row == split for split in range(n_splits)]


def _stratified_test_masks(
    config: WithinSession, rows: pd.DataFrame, session_name: str
) -> list[np.ndarray]:
    """Return a mask of each split's test rows, which are a random share of each class.

    With a `test_fraction`, each split draws its test trials independently. Otherwise each trial is
    tested once.
    """
    rng = np.random.default_rng(config.seed)
    if config.test_fraction:
        n_splits = config.n_splits or _DEFAULT_SPLITS
        return [
            splitters.stratified_share(rows, config.test_fraction, rng) for _ in range(n_splits)
        ]
    smallest_class = min(len(groups) for groups in splitters.groups_by_class(rows))
    n_splits = _choose_n_splits(
        config, session_name, maximum=smallest_class, items_name="trials of a class"
    )
    return list(splitters.stratified_folds(rows, n_splits, rng))


def _choose_n_splits(
    config: WithinSession,
    session_name: str,
    maximum: int,
    items_name: str,
    default: int = _DEFAULT_SPLITS,
    minimum: int = 2,
) -> int:
    """Return `protocol.n_splits` if it is set, or else the default, lowered to fit the data.

    Args:
        config: The protocol's settings.
        session_name: The session's name in the error message.
        maximum: The most splits that the session allows.
        items_name: What limits the splits, for the error message, such as "runs".
        default: The number of splits if the config sets none.
        minimum: The default is never lowered below this.

    Raises:
        UserError: If the number of splits is over `maximum`.
    """
    n_splits = config.n_splits or max(min(default, maximum), minimum)
    if n_splits > maximum:
        message = (
            f"{session_name} has too few {items_name} for {n_splits} splits: "
            f"protocol.split={config.split} can make at most {maximum} split(s)."
        )
        if config.split == "by_block":
            message += " A block is a series of EEG runs that together contain every class."
        elif config.split != "by_run":
            message += " Windows that were cut from the same trial or block count as one trial."
        if maximum >= minimum:
            message += f" Set protocol.n_splits={maximum}, or"
        else:  # A lower `n_splits` cannot help.
            message += " Add more data, or"
        others = [split for split in _SUGGESTED_SPLITS if split != config.split]
        raise UserError(f"{message} set protocol.split to one of {', '.join(others)}.")
    return n_splits
