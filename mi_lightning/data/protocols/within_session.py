"""Each session on its own, or each subject's sessions pooled, split by trial, run or time."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mi_lightning.config.protocols import (
    WithinSession,
)
from mi_lightning.data.names import in_order
from mi_lightning.data.protocols import splitters
from mi_lightning.data.protocols.outer_split import Holdout
from mi_lightning.errors import UserError


def within_session(config: WithinSession, table: pd.DataFrame) -> Iterator[Holdout]:
    for subject in in_order(table["subject"]):
        own = table[table["subject"] == subject]
        sessions = {name: own[own["session"] == name] for name in in_order(own["session"])}
        if config.pool_sessions:
            rows = pd.concat(sessions.values())
            yield from _holdouts(config, rows, f"subject-{subject}", f"subject {subject}")
            continue
        for session, rows in sessions.items():
            name = f"subject-{subject}_session-{session}"
            yield from _holdouts(config, rows, name, f"subject {subject}, session {session}")


def _holdouts(
    config: WithinSession, rows: pd.DataFrame, name: str, where: str
) -> Iterator[Holdout]:
    named = rows
    if config.pool_sessions:  # each session numbers its runs afresh
        named = rows.assign(run=rows["session"] + " " + rows["run"])
    for split, (rest, test) in enumerate(_masks(config, named, where), 1):
        yield Holdout(f"{name}_split-{split}", rows[rest], rows[test], split)


def _masks(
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
            test = splitters.latest_share(rows, config.test_fraction)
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
        block = splitters.blocks_with_every_class(rows)
        n_splits = count(block.max() + 1, "blocks of neighbouring runs with every class")
        tests = [block * n_splits // (block.max() + 1) == i for i in range(n_splits)]
    elif config.test_fraction:
        repeats = range(config.n_splits or 5)
        tests = [splitters.stratified_share(rows, config.test_fraction, rng) for _ in repeats]
    else:
        fewest = min(map(len, splitters.groups_by_class(rows)))
        tests = list(splitters.stratified_folds(rows, count(fewest, "trials of a class"), rng))
    return [(~test, test) for test in tests]
