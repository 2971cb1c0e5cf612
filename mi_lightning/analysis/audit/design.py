"""A run's labels and folds, counted in independent units."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mi_lightning.config.protocols import WithinSession
from mi_lightning.config.schema import Config
from mi_lightning.data.names import in_order
from mi_lightning.data.protocols.folds import Fold, make_folds
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError

MOST_TRAINING_SUBJECTS = 10
Split = tuple[np.ndarray, np.ndarray]  # units that train, and units that are tested


@dataclass(frozen=True)
class Design:
    """A unit is a trial, or all the windows of one trial or block: tests count those once."""

    config: Config
    trials: Trials
    folds: list[Fold]
    # Pairs of trials that are copies of one another, as (pair, 2).
    copies: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))

    @cached_property
    def unit_of(self) -> np.ndarray:
        """For each trial."""
        return self.trials.table.groupby(["group", "label"], sort=False).ngroup().to_numpy()

    @cached_property
    def units(self) -> pd.DataFrame:
        """Each unit's first trial. `sitting` numbers the sessions of all subjects, and `take` their
        runs; `place` counts a session's units in order of time."""
        first = np.unique(self.unit_of, return_index=True)[1]
        units = self.trials.table.iloc[first].assign(y=self.trials.y[first]).reset_index(drop=True)
        units["sitting"] = units.groupby(["subject", "session"], sort=False).ngroup()
        rank = {run: number for number, run in enumerate(in_order(units["run"]))}
        units["take"] = units.groupby(["sitting", units["run"].map(rank)]).ngroup()
        units["place"] = units.sort_values("take", kind="stable").groupby("sitting").cumcount()
        return units

    @cached_property
    def originals(self) -> np.ndarray:
        """A mask of the units that copy no earlier one. Probes read only these.

        Any probe would know a copy by heart, and the copy would then be blamed on every check.
        """
        pairs = np.sort(self.unit_of[self.copies])
        is_original = np.ones(len(self.units), bool)
        is_original[pairs[pairs[:, 0] != pairs[:, 1], 1]] = False
        return is_original

    def strata_of_originals(self, strata: np.ndarray) -> np.ndarray:
        """`strata`, with each copy alone in one of its own, so that no shuffle moves its label."""
        return np.where(self.originals, strata, -1 - np.arange(len(strata)))

    @cached_property
    def subjects(self) -> list[str]:
        return in_order(self.units["subject"])

    @property
    def came_cut(self) -> bool:
        return bool(self.trials.table["onset"].isna().any())

    @cached_property
    def first_tests(self) -> list[tuple[Fold, np.ndarray]]:
        """Each fold with the trials that no earlier fold tests, so that each counts once."""
        found, tested = [], np.zeros(len(self.unit_of), bool)
        for fold in self.folds:
            if len(new := fold.test[~tested[fold.test]]):
                found.append((fold, new))
                tested[new] = True
        return found

    @cached_property
    def splits(self) -> list[Split]:
        """Where many subjects train, only the next few do here: the cost then grows linearly."""
        subject = pd.Index(self.subjects).get_indexer(self.units["subject"])
        splits = []
        for fold, new in self.first_tests:
            train, test = np.unique(self.unit_of[fold.train]), np.unique(self.unit_of[new])
            train, test = train[self.originals[train]], test[self.originals[test]]
            if len(train) < 2 or not len(test):
                continue
            turn = (subject[train] - subject[test[0]]) % len(self.subjects)
            splits.append((train[turn <= np.unique(turn)[:MOST_TRAINING_SUBJECTS][-1]], test))
        return splits

    def with_splits(self, *names: str) -> Iterator[tuple[list[str], "Design"]]:
        """Those values of `protocol.split` that this data allows, each with its overrides."""
        protocol = self.config.protocol
        if not isinstance(protocol, WithinSession):
            return
        unset = {key: None for key in ("n_splits", "test_fraction") if getattr(protocol, key)}
        for name in names:
            changed = protocol.model_copy(update={"split": name, **unset})
            config = self.config.model_copy(update={"protocol": changed})
            try:
                folds = make_folds(config, self.trials.table)
            except UserError:
                continue
            overrides = [*(f"protocol.{key}=null" for key in unset), f"protocol.split={name}"]
            yield overrides, replace(self, config=config, folds=folds)
