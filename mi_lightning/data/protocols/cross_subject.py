"""Some subjects train, and others test: LOSO, L2SO, k folds of subjects and the single split."""

from collections.abc import Iterator
from itertools import combinations
from math import comb

import numpy as np
import pandas as pd

from mi_lightning.config.protocols import (
    MAX_FOLDS,
    BySession,
    L2so,
    Loso,
    SubjectKFold,
    SubjectSplit,
)
from mi_lightning.data.names import in_order, select
from mi_lightning.data.protocols import splitters
from mi_lightning.data.protocols.outer_split import Holdout
from mi_lightning.errors import UserError, listing

AcrossSubjects = Loso | L2so | SubjectKFold | SubjectSplit


def cross_subject(config: AcrossSubjects, table: pd.DataFrame) -> Iterator[Holdout]:
    subjects = in_order(table["subject"])
    least = 3 if isinstance(config, L2so) else 2
    if len(subjects) < least:
        raise UserError(
            f"{config.name} needs at least {least} subjects, but the data has {listing(subjects)}. "
            "Try protocol=within_session."
        )
    train, test = (_in_sessions(config, key, table) for key in ("train_sessions", "test_sessions"))
    for split, tested in enumerate(_test_subjects(config, subjects)):
        yield Holdout(
            _fold_name(config, split, tested),
            train[~train["subject"].isin(tested)],
            test[test["subject"].isin(tested)],
            split,
        )


def _fold_name(config: AcrossSubjects, split: int, tested: tuple[str, ...]) -> str:
    if isinstance(config, SubjectSplit):
        return "split"
    if isinstance(config, SubjectKFold):  # a list of its subjects could be too long for a folder
        return f"group-{split + 1}"
    if len(tested) == 1:
        return f"subject-{tested[0]}"
    return f"subjects-{'+'.join(tested)}"


def _test_subjects(config: AcrossSubjects, subjects: list[str]) -> list[tuple[str, ...]]:
    rng = np.random.default_rng(config.seed)
    if isinstance(config, Loso):
        return [(subject,) for subject in subjects]
    if isinstance(config, SubjectKFold):
        if config.n_splits > len(subjects):
            raise UserError(
                f"protocol.n_splits is {config.n_splits}, but the data has only {len(subjects)} "
                "subjects. Lower it, or use protocol=loso."
            )
        groups = np.array_split(rng.permutation(subjects), config.n_splits)
        return [tuple(group.tolist()) for group in groups]
    if isinstance(config, SubjectSplit):
        count = splitters.share_of(len(subjects), config.test_fraction)
        return [tuple(rng.permutation(subjects)[:count].tolist())]
    n_pairs = comb(len(subjects), 2)
    if (config.n_splits or 0) > n_pairs:
        raise UserError(f"protocol.n_splits: {len(subjects)} subjects make only {n_pairs} pairs.")
    if (config.n_splits or n_pairs) > MAX_FOLDS:
        raise UserError(
            f"{n_pairs:,} pairs are over the limit of {MAX_FOLDS:,} folds. Set protocol.n_splits."
        )
    pairs = list(combinations(subjects, 2))
    return [pairs[i] for i in sorted(rng.permutation(n_pairs)[: config.n_splits])]


def _in_sessions(config: BySession, key: str, table: pd.DataFrame) -> pd.DataFrame:
    kept = [
        rows[
            rows["session"].isin(
                select(getattr(config, key), rows["session"], f"session of subject {subject} named")
            )
        ]
        for subject, rows in table.groupby("subject")
    ]
    return pd.concat(kept).sort_index()
