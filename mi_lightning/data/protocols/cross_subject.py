"""Implement the evaluation protocols that train on some subjects and test on other subjects.

`loso` leaves one subject out, `l2so` leaves two out, and `subject_kfold` leaves out each of k
groups. `subject_split` makes a single random split.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from math import comb

import numpy as np
import pandas as pd

from mi_lightning.config.protocols import MAX_FOLDS, L2so, Loso, SubjectKFold, SubjectSplit
from mi_lightning.data.names import natural_order, select
from mi_lightning.data.protocols import splitters
from mi_lightning.data.protocols.outer_split import OuterSplit
from mi_lightning.errors import UserError

AcrossSubjects = Loso | L2so | SubjectKFold | SubjectSplit


def cross_subject(config: AcrossSubjects, table: pd.DataFrame) -> Iterator[OuterSplit]:
    """Yield one split for each set of test subjects. Only the other subjects are trained on.

    Args:
        config: The protocol's settings. They may list the sessions to use for training and for
            testing.
        table: The table of all trials.

    Raises:
        UserError: If the data has too few subjects, or if a subject lacks a listed session.
    """
    subjects = natural_order(table["subject"])
    leaves_two_subjects_out = isinstance(config, L2so)
    min_subjects = 3 if leaves_two_subjects_out else 2
    if len(subjects) < min_subjects:
        raise UserError(
            f"protocol={config.name} needs at least {min_subjects} subjects, because it tests on "
            f"some subjects and trains on others. But the data has only {len(subjects)}. Try "
            "protocol=within_session."
        )
    may_train = _rows_in_sessions(table, config.train_sessions)
    may_test = _rows_in_sessions(table, config.test_sessions)
    for number, tested in enumerate(_test_subjects(config, subjects)):
        yield OuterSplit(
            name=_fold_name(config, number, tested),
            train_and_val=may_train[~may_train["subject"].isin(tested)],
            test=may_test[may_test["subject"].isin(tested)],
            number=number,
        )


def _fold_name(config: AcrossSubjects, number: int, tested: tuple[str, ...]) -> str:
    """Return a fold's name, such as `subject-3`, `subjects-1+4` or `group-1`.

    `tested` lists the fold's test subjects. `number` is the fold's position, counted from 0.
    """
    if isinstance(config, SubjectSplit):
        return "split"
    if isinstance(config, SubjectKFold):  # A list of its subjects could be too long for a folder.
        return f"group-{number + 1}"
    if len(tested) == 1:
        return f"subject-{tested[0]}"
    return f"subjects-{'+'.join(tested)}"


def _test_subjects(config: AcrossSubjects, subjects: list[str]) -> list[tuple[str, ...]]:
    """Return the subjects that each fold tests."""
    rng = np.random.default_rng(config.seed)
    if isinstance(config, Loso):
        return [(subject,) for subject in subjects]
    if isinstance(config, SubjectKFold):
        return _random_groups(subjects, config.n_splits, rng)
    if isinstance(config, SubjectSplit):
        n_tested = splitters.n_held_out(len(subjects), config.test_fraction)
        return [tuple(rng.permutation(subjects)[:n_tested].tolist())]
    return _random_pairs(subjects, config.n_splits, rng)


def _random_groups(
    subjects: list[str], n_splits: int, rng: np.random.Generator
) -> list[tuple[str, ...]]:
    """Divide the subjects at random into `n_splits` groups, whose sizes differ by at most one."""
    if n_splits > len(subjects):
        raise UserError(
            f"protocol.n_splits is {n_splits}, but the data has only {len(subjects)} subjects. Set "
            f"protocol.n_splits to {len(subjects)} or less, or use protocol=loso."
        )
    groups = np.array_split(rng.permutation(subjects), n_splits)
    return [tuple(group.tolist()) for group in groups]


def _random_pairs(
    subjects: list[str], n_splits: int | None, rng: np.random.Generator
) -> list[tuple[str, ...]]:
    """Draw `n_splits` different pairs of subjects, or all pairs if `n_splits` is None."""
    n_pairs = comb(len(subjects), 2)
    n_folds = n_splits or n_pairs
    if n_folds > n_pairs:
        raise UserError(
            "protocol=l2so leaves out two subjects for testing, and a different pair in each fold. "
            f"protocol.n_splits asks for {n_splits} folds, but {len(subjects)} subjects form only "
            f"{n_pairs} pairs. Set protocol.n_splits to {n_pairs} or less."
        )
    if n_folds > MAX_FOLDS:
        raise UserError(
            "protocol=l2so leaves out two subjects for testing, and a different pair in each fold. "
            f"The subjects form {n_pairs:,} pairs, which is over the limit of {MAX_FOLDS:,} folds. "
            "Set protocol.n_splits to the number of random pairs to test."
        )
    pairs = list(combinations(subjects, 2))
    drawn = rng.permutation(n_pairs)[:n_folds]
    return [pairs[index] for index in sorted(drawn)]


def _rows_in_sessions(table: pd.DataFrame, sessions: Sequence[str] | None) -> pd.DataFrame:
    """Return the rows of these sessions, or all rows if `sessions` is None.

    Raise a UserError if a subject lacks one of the sessions.
    """
    kept = []
    for subject, rows in table.groupby("subject"):
        words_for_error = f"session of subject {subject} named"  # The missing name follows them.
        names = select(sessions, rows["session"], kind=words_for_error)
        kept.append(rows[rows["session"].isin(names)])
    return pd.concat(kept).sort_index()
