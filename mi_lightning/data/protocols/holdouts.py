"""Which trials each fold tests, and which it may learn from. Pure functions of the trial table."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np
import pandas as pd

from mi_lightning.config.protocols import (
    MAX_FOLDS,
    BySession,
    CrossSession,
    Final,
    L2so,
    Loso,
    Protocol,
    SubjectSplit,
    WithinSession,
)
from mi_lightning.data.names import in_order, select
from mi_lightning.data.protocols import splits
from mi_lightning.errors import UserError, listing


@dataclass(frozen=True)
class Holdout:
    """A fold before its validation part is set aside."""

    name: str
    rest: pd.DataFrame
    test: pd.DataFrame
    split: int = 0  # holdouts with the same number never test one another's `rest`


def holdouts(config: Protocol, table: pd.DataFrame) -> Iterator[Holdout]:
    match config:
        case CrossSession():
            return _cross_session(config, table)
        case WithinSession():
            return _within_session(config, table)
        case Final():
            return iter([Holdout("final", table, table[:0])])
    return _across_subjects(config, table)


def _cross_session(config: CrossSession, table: pd.DataFrame) -> Iterator[Holdout]:
    for subject in in_order(table["subject"]):
        rows = table[table["subject"] == subject]
        sessions = in_order(rows["session"])
        kind = f"session of subject {subject} named"
        train = select(config.train_sessions or [], sessions, kind)
        test = select(config.test_sessions or [], sessions, kind)
        if both := set(train) & set(test):
            raise UserError(f"Session {listing(in_order(both))} cannot both train and test.")
        if not test:
            official = in_order(rows["session"][rows["official_test"]])
            if official == sessions and not rows["official_test"].all():
                official = []  # that split lies inside each session
            left = [session for session in sessions if session not in train]
            test = [s for s in official if s in left] or (left if train else left[-1:])
        train = train or [session for session in sessions if session not in test]
        if not train or not test:
            split = " protocol.split=official" if rows["official_test"].nunique() > 1 else ""
            raise UserError(
                f"cross_session needs a session to train on and another to test, but subject "
                f"{subject} has {listing(sessions)}. Try protocol=within_session{split} or "
                "protocol=loso."
            )
        in_train, in_test = rows["session"].isin(train), rows["session"].isin(test)
        yield Holdout(f"subject-{subject}", rows[in_train], rows[in_test])


def _within_session(config: WithinSession, table: pd.DataFrame) -> Iterator[Holdout]:
    for subject in in_order(table["subject"]):
        own = table[table["subject"] == subject]
        for session in in_order(own["session"]):
            rows = own[own["session"] == session]
            where = f"subject {subject}, session {session}"
            for split, (rest, test) in enumerate(_session_masks(config, rows, where), 1):
                name = f"subject-{subject}_session-{session}_split-{split}"
                yield Holdout(name, rows[rest], rows[test], split)


def _session_masks(
    config: WithinSession, rows: pd.DataFrame, where: str
) -> list[tuple[np.ndarray, np.ndarray]]:
    def count(most: int, of: str, default: int = 5, least: int = 2) -> int:
        n_splits = config.n_splits or max(min(default, most), least)
        if n_splits > most:
            raise UserError(
                f"{where} has too few {of} for {n_splits} {config.split} splits: it allows {most}. "
                "Lower protocol.n_splits, or change protocol.split. "
                "(Windows of one block count once.)"
            )
        return n_splits

    if config.split == "official":
        test = rows["official_test"].to_numpy()
        if test.all() or not test.any():
            raise UserError(
                f"{where} is not split into official training and test runs. If the data set holds "
                "whole sessions out, use protocol=cross_session; if not, change protocol.split."
            )
        return [(~test, test)]
    rng = np.random.default_rng(config.seed)
    if config.split == "chronological":
        if config.test_fraction:
            test = splits.latest_share(rows, config.test_fraction)
            return [(~test, test)]
        order = pd.factorize(rows["group"])[0]
        n_blocks = count(order.max(), "trials", least=1) + 1
        block = order * n_blocks // (order.max() + 1)
        return [(block < number, block == number) for number in range(1, n_blocks)]
    if config.split == "by_run":
        runs = in_order(rows["run"])
        n_splits = count(len(runs), "runs", default=len(runs))
        tests = [rows["run"].isin(runs[i::n_splits]).to_numpy() for i in range(n_splits)]
    elif config.split == "by_block":
        block = splits.blocks_with_every_class(rows)
        n_splits = count(block.max() + 1, "blocks of neighbouring runs with every class")
        tests = [block * n_splits // (block.max() + 1) == i for i in range(n_splits)]
    elif config.test_fraction:
        repeats = range(config.n_splits or 5)
        tests = [splits.stratified_share(rows, config.test_fraction, rng) for _ in repeats]
    else:
        fewest = min(map(len, splits.groups_by_class(rows)))
        tests = list(splits.stratified_folds(rows, count(fewest, "trials of a class"), rng))
    return [(~test, test) for test in tests]


def _across_subjects(config: Loso | L2so | SubjectSplit, table: pd.DataFrame) -> Iterator[Holdout]:
    subjects = in_order(table["subject"])
    least = 3 if isinstance(config, L2so) else 2
    if len(subjects) < least:
        raise UserError(
            f"{config.name} needs at least {least} subjects, but the data has {listing(subjects)}. "
            "Try protocol=within_session."
        )
    train, test = (_in_sessions(config, key, table) for key in ("train_sessions", "test_sessions"))
    for split, tested in enumerate(_test_subjects(config, subjects)):
        name = f"subject{'s' * (len(tested) > 1)}-{'+'.join(tested)}"
        yield Holdout(
            "split" if isinstance(config, SubjectSplit) else name,
            train[~train["subject"].isin(tested)],
            test[test["subject"].isin(tested)],
            split,
        )


def _test_subjects(
    config: Loso | L2so | SubjectSplit, subjects: list[str]
) -> list[tuple[str, ...]]:
    rng = np.random.default_rng(config.seed)
    if isinstance(config, Loso):
        return [(subject,) for subject in subjects]
    if isinstance(config, SubjectSplit):
        count = splits.share_of(len(subjects), config.test_fraction)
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
