"""Holds the trials and folds that are checked for confounds, and the trials' order in time."""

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
Split = tuple[np.ndarray, np.ndarray]  # These are the indices of the training and test trials.


@dataclass(frozen=True)
class TrialsAndFolds:
    """The trials, labels and folds of a training run, which the audit checks for confounds.

    If the run cuts its trials into windows, `trials` has a row for each window. Windows of one
    trial are not independent, so the statistical tests count whole trials. A block of trials of one
    class that no split may divide also counts as one whole trial.

    Attributes:
        config: The run's settings.
        trials: The signal and labels, with a row for each window. An uncut trial is one window.
        folds: The run's folds. Each contains row numbers into `trials`.
        duplicate_pairs: The pairs of rows of `trials` that are copies of one another, as (pair, 2).
    """

    config: Config
    trials: Trials
    folds: list[Fold]
    duplicate_pairs: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))

    @cached_property
    def trial_of_window(self) -> np.ndarray:
        """For each window of EEG, the index of the trial that it was cut from.

        Each row of `self.trials` is one window. Two trials with three windows each give
        [0, 0, 0, 1, 1, 1]. A trial that was not cut is a single window.
        """
        # The column `group` numbers the rows that no split may separate. That is usually the
        # windows of one trial, but can be a block of trials. Such rows are not independent, so
        # those of one class all get one index.
        return self.trials.table.groupby(["group", "label"], sort=False).ngroup().to_numpy()

    @cached_property
    def one_row_per_trial(self) -> pd.DataFrame:
        """A table with one row for each trial, even if the trial was cut into several windows.

        It has the columns of `trials.table`, taken from the trial's first window, and four more.
        `y` is the class index. `session_index` and `run_index` number the sessions and the EEG runs
        of all subjects. `order_in_session` counts a session's trials in order of time.
        """
        first_rows = np.unique(self.trial_of_window, return_index=True)[1]
        table = self.trials.table.iloc[first_rows].assign(y=self.trials.y[first_rows])
        table = table.reset_index(drop=True)
        table["session_index"] = table.groupby(["subject", "session"], sort=False).ngroup()
        rank_of_run = {run: rank for rank, run in enumerate(natural_order(table["run"]))}
        run_ranks = table["run"].map(rank_of_run)
        table["run_index"] = table.groupby(["session_index", run_ranks]).ngroup()
        in_time_order = table.sort_values("run_index", kind="stable")
        table["order_in_session"] = in_time_order.groupby("session_index").cumcount()
        return table

    @property
    def run_index_of_window(self) -> np.ndarray:
        """For each window of EEG, the index of the EEG run in which it was recorded.

        Each row of `self.trials` is one window. A trial that was not cut is a single window.
        """
        run_index_of_trial = self.one_row_per_trial["run_index"].to_numpy()
        return run_index_of_trial[self.trial_of_window]

    @property
    def n_trials(self) -> int:
        """The number of trials. A trial that was cut into several windows counts once."""
        return len(self.one_row_per_trial)

    @cached_property
    def is_not_duplicate(self) -> np.ndarray:
        """For each trial, False if it is a copy of an earlier trial, and otherwise True.

        The checks leave these copies out. Any classifier would recognise a copy of a training
        trial, so copies would make every check report a confound.
        """
        # A trial may be cut into windows, and the pairs are pairs of windows. Find their trials.
        pairs_of_copies = self.trial_of_window[self.duplicate_pairs]
        earlier, later = pairs_of_copies.min(axis=1), pairs_of_copies.max(axis=1)
        is_not_duplicate = np.ones(self.n_trials, bool)
        # Two windows of the same trial do not make that trial a copy.
        is_not_duplicate[later[later != earlier]] = False
        return is_not_duplicate

    def strata_with_duplicates_alone(self, strata: np.ndarray) -> np.ndarray:
        """Return new `strata`, in which a permutation test cannot move a duplicate trial's label.

        `strata` has a number for each trial, and labels are shuffled only among trials with the
        same number. So each duplicate gets a number that no other trial has: -1 minus its index.
        If the last of three trials is a duplicate, [0, 0, 0] becomes [0, 0, -3].
        """
        unique_negatives = -1 - np.arange(len(strata))
        return np.where(self.is_not_duplicate, strata, unique_negatives)

    @cached_property
    def subjects(self) -> list[str]:
        """The names of the subjects, in natural order."""
        return natural_order(self.one_row_per_trial["subject"])

    @property
    def is_already_epoched(self) -> bool:
        """Whether the files contain separate trials (epochs), so that cue times are unknown."""
        return bool(self.trials.table["onset"].isna().any())

    @cached_property
    def folds_testing_each_row_once(self) -> list[tuple[Fold, np.ndarray]]:
        """Each fold, with the rows of the test trials that no earlier fold has tested.

        Repeated splits can test a trial several times, but here each trial counts once. A fold with
        no new test trial is omitted.
        """
        folds_and_rows, was_tested = [], np.zeros(len(self.trials.y), bool)
        for fold in self.folds:
            new_test_rows = fold.test[~was_tested[fold.test]]
            if len(new_test_rows):
                folds_and_rows.append((fold, new_test_rows))
                was_tested[new_test_rows] = True
        return folds_and_rows

    @cached_property
    def splits(self) -> list[Split]:
        """For each fold, the indices of its training trials and of its test trials.

        A trial that was cut into windows has a single index. Duplicate trials are left out, and no
        trial is tested twice. To keep the checks quick, a fold trains on at most
        `MAX_TRAINING_SUBJECTS` subjects.
        """
        subject_index = pd.Index(self.subjects).get_indexer(self.one_row_per_trial["subject"])
        splits = []
        for fold, test_rows in self.folds_testing_each_row_once:
            train = np.unique(self.trial_of_window[fold.train])
            test = np.unique(self.trial_of_window[test_rows])
            train, test = train[self.is_not_duplicate[train]], test[self.is_not_duplicate[test]]
            if len(train) >= 2 and len(test):
                test_subject = subject_index[test[0]]
                is_kept = _limit_training_subjects(
                    subject_index[train], test_subject, n_subjects=len(self.subjects)
                )
                splits.append((train[is_kept], test))
        return splits

    def alternative_splits(self, *names: str) -> Iterator[tuple[list[str], "TrialsAndFolds"]]:
        """Yield the folds that other values of `protocol.split` give, to find a better split.

        Nothing is yielded unless the protocol trains and tests within one session.

        Args:
            *names: The values to try, such as "by_block". A value is skipped if the data cannot be
                split in that way.

        Yields:
            The command-line settings that choose the split, such as ["protocol.split=by_block"],
            and a copy of this object with the new folds.
        """
        protocol = self.config.protocol
        if not isinstance(protocol, WithinSession):
            return
        # These settings were chosen for the current split, and may not suit another one.
        keys_to_clear = [key for key in ("n_splits", "test_fraction") if getattr(protocol, key)]
        for name in names:
            changed = protocol.model_copy(
                update={"split": name, **dict.fromkeys(keys_to_clear, None)}
            )
            config = self.config.model_copy(update={"protocol": changed})
            try:
                folds = make_folds(config, self.trials.table)
            except UserError:
                continue
            overrides = [f"protocol.{key}=null" for key in keys_to_clear]
            overrides.append(f"protocol.split={name}")
            yield overrides, replace(self, config=config, folds=folds)


def _limit_training_subjects(
    train_subjects: np.ndarray, test_subject: int, n_subjects: int
) -> np.ndarray:
    """Choose up to `MAX_TRAINING_SUBJECTS` training subjects, and return a mask of their trials.

    The test subject's own training trials matter most, so that subject comes first if it has any.
    The subjects after it follow, wrapping round: with test subject 48 of 50, the order is 48, 49,
    0, 1, ... Subjects without training trials are skipped.

    Args:
        train_subjects: For each training trial, the index of its subject.
        test_subject: The index of the test subject.
        n_subjects: The number of subjects in the data set.
    """
    steps_from_test_subject = (train_subjects - test_subject) % n_subjects
    steps_of_chosen_subjects = np.unique(steps_from_test_subject)[:MAX_TRAINING_SUBJECTS]
    return steps_from_test_subject <= steps_of_chosen_subjects[-1]
