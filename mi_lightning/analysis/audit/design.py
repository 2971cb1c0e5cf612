"""Describes the design of an EEG experiment: its labels, their time order, and folds."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mi_lightning.config.protocols import WithinSession
from mi_lightning.config.schema import Config
from mi_lightning.data.names import natural_order
from mi_lightning.data.protocols.folds import Fold, make_folds
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError

MAX_TRAINING_SUBJECTS = 10
Split = tuple[np.ndarray, np.ndarray]  # These are the indices of the training and the test units.


@dataclass(frozen=True)
class Design:
    """The trials and folds of a training run, with the trials grouped into independent units.

    The checks count "units". A unit is one trial, or all the windows that were cut from one trial
    or block. Such windows are not independent, so the audit's tests count them once.

    Attributes:
        config: The run's settings.
        trials: All trials. Each fold contains row numbers into them.
        folds: The run's folds.
        copies: The row numbers of trials that are copies of one another, of shape (n_pairs, 2).
    """

    config: Config
    trials: Trials
    folds: list[Fold]
    copies: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))

    @cached_property
    def unit_of(self) -> np.ndarray:
        """For each row of `trials`, its row in `units`. A unit is a trial with all its windows."""
        return self.trials.table.groupby(["group", "label"], sort=False).ngroup().to_numpy()

    @cached_property
    def units(self) -> pd.DataFrame:
        """A table with a row for each unit, which is one trial with all its windows.

        Each row is the unit's first row in the trials' table, with four more columns. `y` is the
        class index. `session_index` and `run_index` number the sessions and the EEG runs of all
        subjects. `order_in_session` counts a session's units in order of time.
        """
        first = np.unique(self.unit_of, return_index=True)[1]
        units = self.trials.table.iloc[first].assign(y=self.trials.y[first]).reset_index(drop=True)
        units["session_index"] = units.groupby(["subject", "session"], sort=False).ngroup()
        rank = {run: number for number, run in enumerate(natural_order(units["run"]))}
        units["run_index"] = units.groupby(["session_index", units["run"].map(rank)]).ngroup()
        units["order_in_session"] = (
            units.sort_values("run_index", kind="stable").groupby("session_index").cumcount()
        )
        return units

    @cached_property
    def originals(self) -> np.ndarray:
        """A mask that is False for each unit (a trial with its windows) that copies an earlier one.

        The probes (the audit's small decoders) skip these copies. Any probe would recognise a copy
        of a training trial, so copies would make every check report a confound.
        """
        pairs = np.sort(self.unit_of[self.copies])
        is_original = np.ones(len(self.units), bool)
        is_original[pairs[pairs[:, 0] != pairs[:, 1], 1]] = False
        return is_original

    def strata_of_originals(self, strata: np.ndarray) -> np.ndarray:
        """Return `strata` with a unique negative number for each unit that is a copy.

        A unit is one trial with all its windows. A copy is a unit whose signal repeats that of an
        earlier unit.

        `strata` has a number for each unit, and labels are shuffled only among units with the same
        number. So the label of a copy is never shuffled.
        """
        return np.where(self.originals, strata, -1 - np.arange(len(strata)))

    @cached_property
    def subjects(self) -> list[str]:
        """The names of the subjects, in natural order."""
        return natural_order(self.units["subject"])

    @property
    def is_pre_cut(self) -> bool:
        """Whether the files contain trials that are already cut, so that cue times are unknown."""
        return bool(self.trials.table["onset"].isna().any())

    @cached_property
    def first_tests(self) -> list[tuple[Fold, np.ndarray]]:
        """Each fold, with the rows of the test trials that no earlier fold has tested.

        Repeated splits can test a trial several times, but here each trial counts once. A fold with
        no new test trial is omitted.
        """
        folds_and_trials, tested = [], np.zeros(len(self.unit_of), bool)
        for fold in self.folds:
            new = fold.test[~tested[fold.test]]
            if len(new):
                folds_and_trials.append((fold, new))
                tested[new] = True
        return folds_and_trials

    @cached_property
    def splits(self) -> list[Split]:
        """The indices of the training units and of the test units, for each fold.

        A unit is one trial with all its windows. The probes (the audit's small decoders) use these
        splits. Units that repeat an earlier unit's signal are omitted. If a fold trains on many
        subjects, only `MAX_TRAINING_SUBJECTS` of them are kept: the next ones in `subjects`,
        counting from the test subject. The cost then grows linearly with the number of subjects.
        """
        subject = pd.Index(self.subjects).get_indexer(self.units["subject"])
        splits = []
        for fold, new in self.first_tests:
            train, test = np.unique(self.unit_of[fold.train]), np.unique(self.unit_of[new])
            train, test = train[self.originals[train]], test[self.originals[test]]
            if len(train) < 2 or not len(test):
                continue
            distance = (subject[train] - subject[test[0]]) % len(self.subjects)
            max_distance = np.unique(distance)[:MAX_TRAINING_SUBJECTS][-1]
            splits.append((train[distance <= max_distance], test))
        return splits

    def alternative_splits(self, *names: str) -> Iterator[tuple[list[str], "Design"]]:
        """Yield the folds that other values of `protocol.split` give, to find a better split.

        Nothing is yielded unless the protocol trains and tests within one session.

        Args:
            *names: The values to try, such as "by_block". A value is skipped if the data cannot be
                split in that way.

        Yields:
            The overrides that choose the split, and a `Design` with the folds that they give.
        """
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
