"""Build the folds (training, validation and test sets) for training and hyperparameter searches.

A protocol chooses each fold's test trials. This module then chooses which of the other trials
train, which validate, and which pre-train.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mi_lightning.config.protocols import MAX_FOLDS, CrossSession, Final, Protocol, WithinSession
from mi_lightning.config.schema import WITHIN_SUBJECT, Config
from mi_lightning.data.names import natural_order
from mi_lightning.data.protocols import splitters
from mi_lightning.data.protocols.cross_session import cross_session
from mi_lightning.data.protocols.cross_subject import cross_subject
from mi_lightning.data.protocols.outer_split import OuterSplit
from mi_lightning.data.protocols.validation import cross_validation_masks, validation_mask
from mi_lightning.data.protocols.within_session import within_session
from mi_lightning.errors import UserError, format_list

_SEARCH_VAL_FRACTION = 0.2  # A search validates on this share if the fold has no validation trials.


def _no_trials() -> np.ndarray:
    """Return an empty array of trial indices."""
    return np.empty(0, np.int64)


@dataclass(frozen=True)
class Fold:
    """One split of the EEG trials into training, validation and test sets that do not overlap.

    Each set is given as indices into `Trials`.

    Attributes:
        name: The fold's name in folders and reports, such as "subject-3".
        train: The trials that the preprocessing and the model are fitted to.
        val: The trials for validation, which may be none.
        test: The trials that are scored. `protocol=final` has none.
        pretrain: The trials for pre-training, with `pretrain=others` or `pretrain=pooled`.
        unlabelled: The trials that an objective, such as a domain adaptation loss, may use without
            their labels.
    """

    name: str
    train: np.ndarray
    val: np.ndarray = field(default_factory=_no_trials)
    test: np.ndarray = field(default_factory=_no_trials)
    pretrain: np.ndarray = field(default_factory=_no_trials)
    unlabelled: np.ndarray = field(default_factory=_no_trials)

    def without_test(self) -> "Fold":
        """Return a copy without the test trials. The code that fits a model gets only this copy."""
        return replace(self, test=_no_trials())


@dataclass(frozen=True)
class SplitSettings:
    """The settings that decide how trials are split into training, validation and test sets.

    Attributes:
        protocol: The `protocol` settings.
        pretraining: The kind of pre-training, such as "others", or None if this model has none.
        calibration_trials: How many of the tested subject's trials may train, if that is limited.
        has_zero_calibration_trials: Whether none of the tested subject's trials may train.
        uses_unlabelled: Whether an objective uses the test trials without their labels.
    """

    protocol: Protocol
    pretraining: str | None
    calibration_trials: int | None
    has_zero_calibration_trials: bool
    uses_unlabelled: bool

    @classmethod
    def from_config(cls, config: Config) -> "SplitSettings":
        """Take these settings from a full config."""
        # Normally only a neural network uses the pre-training data. But a classical model needs it
        # too if no trial of the tested subject may be used for training (`calibration_trials=0`).
        uses_pretrain = config.has_network or config.has_zero_calibration_trials
        pretrain = config.pretrain if uses_pretrain else None
        return cls(
            protocol=config.protocol,
            pretraining=pretrain.name if pretrain else None,
            calibration_trials=config.calibration_trials,
            has_zero_calibration_trials=config.has_zero_calibration_trials,
            uses_unlabelled=config.uses_unlabelled,
        )


_last_folds: dict[tuple[str, bytes], list[Fold]] = {}  # holds only the latest `make_folds` result


def make_folds(config: Config, table: pd.DataFrame) -> list[Fold]:
    """Divide the trials into the folds of the config's protocol.

    The latest result is remembered, because a hyperparameter search tries many configs that have
    the same folds.

    Args:
        config: The run's full config.
        table: `Trials.table`, which has one row for each trial.

    Raises:
        UserError: If the protocol cannot divide this data, or a fold cannot train on every class.
    """
    settings = SplitSettings.from_config(config)
    key = repr(settings), pd.util.hash_pandas_object(table).to_numpy().tobytes()
    folds = _last_folds.get(key)
    if folds is None:
        folds = _build_folds(settings, table)
        _last_folds.clear()
        _last_folds[key] = folds
    return list(folds)


def _build_folds(settings: SplitSettings, table: pd.DataFrame) -> list[Fold]:
    """Build one fold for each of the protocol's splits.

    The protocol chooses the test trials. This function then chooses the trials for training,
    validation and pre-training.
    """
    folds: list[Fold] = []
    split_numbers, subjects = [], []
    is_trainable = np.zeros(len(table), bool)  # whether any fold may learn from each trial
    for split in _outer_splits(settings.protocol, table):
        test = split.test.index.to_numpy()
        if len(folds) == MAX_FOLDS:
            raise UserError(
                f"This protocol would create more than the limit of {MAX_FOLDS:,} folds. Lower "
                "protocol.n_splits, or choose fewer subjects with data.subjects."
            )
        needs_test_trials = settings.protocol.name != "final"  # `final` trains on all the trials.
        if needs_test_trials and not len(test):
            raise UserError(
                f"Fold {split.name} has too few trials to test any of them. Choose another "
                "protocol, or add more trials."
            )
        is_trainable[split.train_and_val.index] = True
        fold = _choose_train_and_val(settings, split, table)
        # A loss for domain adaptation may see the test trials' signal, but never their labels.
        unlabelled = test if settings.uses_unlabelled else _no_trials()
        folds.append(replace(fold, test=test, unlabelled=unlabelled))
        split_numbers.append(split.number)
        # Only pre-training on the other subjects uses this. In that case, all the rows belong to
        # one subject, so the first row names that subject.
        subjects.append(split.train_and_val["subject"].iloc[0])

    # "others" pre-trains on the other subjects, and "pooled" on all subjects' training trials.
    if settings.pretraining not in ("others", "pooled"):
        return folds
    # `protocol.calibration_trials` can limit how many of the tested subject's trials a model sees.
    # Pre-training on all subjects would break that limit, so "pooled" then works like "others".
    if settings.pretraining == "pooled" and not _must_pretrain_without_subject(settings, table):
        return _add_shared_pretraining(folds, split_numbers)
    return [
        _add_pretraining_on_others(fold, subject, settings, table, is_trainable)
        for fold, subject in zip(folds, subjects, strict=True)
    ]


def _outer_splits(protocol: Protocol, table: pd.DataFrame) -> Iterator[OuterSplit]:
    """Yield the protocol's divisions of the trials into test trials and all other trials."""
    match protocol:
        case CrossSession():
            return cross_session(protocol, table)
        case WithinSession():
            return within_session(protocol, table)
        case Final():
            return iter([OuterSplit("final", train_and_val=table, test=table[:0])])
    return cross_subject(protocol, table)


def _choose_train_and_val(settings: SplitSettings, split: OuterSplit, table: pd.DataFrame) -> Fold:
    """Divide the split's `train_and_val` rows into a fold's training and validation trials.

    If the setting `calibration_trials` is given, only that many early trials are used. That
    imitates a short calibration session.
    """
    if settings.has_zero_calibration_trials:  # `calibration_trials=0`
        return Fold(split.name, train=_no_trials())
    rows, protocol = split.train_and_val, settings.protocol
    if settings.calibration_trials:
        rows = _apply_calibration_limit(rows, settings, split.name)
    # With a test_fraction, val_fraction is a share of all trials, and not only of these rows.
    test_fraction = getattr(protocol, "test_fraction", None) or 0
    fraction = protocol.val_fraction / (1 - test_fraction)
    fold = _split_off_validation(split.name, rows, fraction, protocol)
    _check_every_class_trains(fold, table)
    return fold


def _apply_calibration_limit(
    rows: pd.DataFrame, settings: SplitSettings, fold_name: str
) -> pd.DataFrame:
    """Return the rows of the earliest `calibration_trials` trials, of each subject or in total.

    The user can set this limit with either of two config keys. `protocol.calibration_trials` counts
    the trials of each subject separately, and `pretrain.calibration_trials` counts all together.
    """
    is_limit_per_subject = bool(settings.protocol.calibration_trials)
    if not is_limit_per_subject:
        return _calibration_rows(rows, settings, fold_name)
    rows_of_each_subject = [
        _calibration_rows(subject_rows, settings, fold_name)
        for _, subject_rows in rows.groupby("subject")
    ]
    return pd.concat(rows_of_each_subject).sort_index()


def _calibration_rows(rows: pd.DataFrame, settings: SplitSettings, fold_name: str) -> pd.DataFrame:
    """Return the rows of the earliest `calibration_trials` trials, balanced over the classes."""
    n_wanted = settings.calibration_trials or 0
    n_trials = splitters.trial_numbers(rows).nunique()
    if n_wanted > n_trials:
        section = "protocol" if settings.protocol.calibration_trials else "pretrain"
        raise UserError(
            f"{section}.calibration_trials={n_wanted}, but {fold_name} has only {n_trials} trials "
            f"to train on. Set {section}.calibration_trials to {n_trials} or less."
        )
    return splitters.earliest_of_each_class(rows, n_wanted)


def _split_off_validation(
    name: str, rows: pd.DataFrame, fraction: float, protocol: Protocol
) -> Fold:
    """Return a fold that validates on about `fraction` of the rows, and trains on the others."""
    if not fraction:
        return Fold(name, rows.index.to_numpy())
    return _fold_from_mask(name, rows, validation_mask(name, rows, fraction, protocol))


def _fold_from_mask(name: str, rows: pd.DataFrame, is_val: np.ndarray) -> Fold:
    """Return a fold that validates on the rows where `is_val` is true, and trains on the others."""
    if not is_val.any():
        raise UserError(
            f"Fold {name} has too few trials to use some of them for validation. Choose a protocol "
            "with more training trials in each fold."
        )
    return Fold(name, rows.index[~is_val].to_numpy(), rows.index[is_val].to_numpy())


def _check_every_class_trains(fold: Fold, table: pd.DataFrame) -> None:
    """Refuse data with fewer than two classes, or a fold whose training trials lack a class."""
    classes = set(table["label"].unique())
    if len(classes) < 2:
        raise UserError(
            f"Training needs two classes or more, but the data has only {format_list(classes)}. "
            "Check the labels and data.events."
        )
    missing = classes - set(table["label"].iloc[fold.train].unique())
    if missing:
        raise UserError(
            f"Fold {fold.name} would have no training trial of the class(es) "
            f"{format_list(sorted(missing))}. Choose another protocol or protocol.split, so that "
            "every class is among the training trials. Or remove the class from data.events."
        )


def _must_pretrain_without_subject(settings: SplitSettings, table: pd.DataFrame) -> bool:
    """Return whether `pretrain=pooled` must leave out the subject that a fold tests.

    It normally pre-trains on the training trials of all subjects. But `protocol.calibration_trials`
    limits how many of the tested subject's trials a model may see, and pre-training on all of them
    would break that limit. So a limit of 0 always leaves the subject out. A higher limit does so
    if each fold has one subject, and the data has other subjects to pre-train on.
    """
    if settings.has_zero_calibration_trials:  # The limit is 0.
        return True
    has_limit = settings.protocol.calibration_trials is not None
    has_one_subject_per_fold = settings.protocol.name in WITHIN_SUBJECT
    return has_limit and has_one_subject_per_fold and table["subject"].nunique() > 1


def _add_shared_pretraining(folds: list[Fold], split_numbers: list[int]) -> list[Fold]:
    """Return copies of the folds that pre-train on the training trials of several folds together.

    In 5-fold cross-validation within each subject, `split_numbers` gives each fold's number from 1
    to 5. Fold 1 of every subject then pre-trains on the training trials of fold 1 of all subjects.
    Only folds with the same number are joined, because fold 2 trains on the test trials of fold 1.
    """
    train_sets_by_number = defaultdict(list)
    for fold, number in zip(folds, split_numbers, strict=True):
        train_sets_by_number[number].append(fold.train)
    pretrain_by_number = {
        number: np.concatenate(train_sets) for number, train_sets in train_sets_by_number.items()
    }
    return [
        replace(fold, pretrain=pretrain_by_number[number])
        for fold, number in zip(folds, split_numbers, strict=True)
    ]


def _add_pretraining_on_others(
    fold: Fold, subject: str, settings: SplitSettings, table: pd.DataFrame, is_trainable: np.ndarray
) -> Fold:
    """Return a copy of `fold` that pre-trains on all the subjects except `subject`.

    Only trials for which the mask `is_trainable` is true are used. These are the trials that some
    fold may use for training or validation.
    """
    others_trials = np.flatnonzero(is_trainable & (table["subject"] != subject))
    if not len(others_trials) or settings.protocol.name not in WITHIN_SUBJECT:
        setting = (
            "protocol.calibration_trials=0"
            if settings.has_zero_calibration_trials
            else "pretrain=others"
        )
        raise UserError(
            f"{setting} learns from all subjects except the tested one. This needs more than one "
            "subject in the data, and a protocol that tests each subject separately. Load more "
            "subjects, and use protocol=cross_session or protocol=within_session."
        )
    fold = replace(fold, pretrain=others_trials)
    if settings.has_zero_calibration_trials:
        # With `calibration_trials=0`, the fold has no training trials from the tested subject. The
        # preprocessing and any classical model are then fitted to the other subjects' trials.
        fold = replace(fold, train=others_trials)
        _check_every_class_trains(fold, table)
    return fold


def inner_folds(fold: Fold, table: pd.DataFrame, protocol: Protocol, n_splits: int) -> list[Fold]:
    """Divide a fold's training and validation trials into folds for a hyperparameter search.

    The search never sees the fold's test trials.

    Args:
        fold: The outer fold.
        table: The table of all trials.
        protocol: The `protocol` settings, which say how validation trials are chosen.
        n_splits: The number of inner folds. With 1, the fold's own validation trials are used if it
            has any. There are fewer inner folds if there are too few subjects or EEG runs.

    Returns:
        The inner folds. They are scored on their validation trials, and have no test trials. So
        pre-training leaves the validation trials out. They are also the `unlabelled` trials, whose
        signal a loss for domain adaptation may use.
    """
    rows = table.iloc[np.union1d(fold.train, fold.val)]
    if n_splits > 1:
        masks = cross_validation_masks(rows, n_splits, protocol)
        splits = [_fold_from_mask(fold.name, rows, mask) for mask in masks]
    elif len(fold.val):
        splits = [fold]
    else:
        splits = [_split_off_validation(fold.name, rows, _SEARCH_VAL_FRACTION, protocol)]
    inner = []
    for split in splits:
        _check_every_class_trains(split, table)
        pretrain = fold.pretrain[~np.isin(fold.pretrain, split.val)]
        inner.append(
            Fold(fold.name, split.train, split.val, pretrain=pretrain, unlabelled=split.val)
        )
    return inner


def share_pretraining_trials(
    folds: list[Fold], inner_folds_by_outer: list[list[Fold]]
) -> list[list[Fold]]:
    """Let the inner folds of a hyperparameter search share their pre-training, to save time.

    Several outer folds can pre-train on the same trials, for example with `pretrain=pooled`. Their
    first inner folds then share one pre-training, their second inner folds another, and so on. A
    shared pre-training leaves out the validation trials of every inner fold that uses it.

    Args:
        folds: The outer folds.
        inner_folds_by_outer: For each outer fold, its splits into training and validation trials.

    Returns:
        Copies of the inner folds, with their new `pretrain` trials.
    """
    # Outer folds with the same pre-training trials get the same id.
    pretrain_ids = [fold.pretrain.tobytes() for fold in folds]
    # Each shared pre-training has one entry. Its inner folds remove their validation trials.
    shared_trials: dict[tuple[bytes, int], np.ndarray] = {}
    for pretrain_id, inner in zip(pretrain_ids, inner_folds_by_outer, strict=True):
        for position, fold in enumerate(inner):
            remaining = shared_trials.get((pretrain_id, position), fold.pretrain)
            shared_trials[pretrain_id, position] = remaining[~np.isin(remaining, fold.val)]
    result = []
    for pretrain_id, inner in zip(pretrain_ids, inner_folds_by_outer, strict=True):
        new_inner_folds = [
            replace(fold, pretrain=shared_trials[pretrain_id, position])
            for position, fold in enumerate(inner)
        ]
        result.append(new_inner_folds)
    return result


def untested_notes(protocol: Protocol, folds: list[Fold], table: pd.DataFrame) -> list[str]:
    """Return a note if `protocol=l2so` (leave two subjects out) never tests some subjects.

    That protocol draws its pairs of test subjects at random. Without the note, the user could think
    that the mean score covers all subjects.

    Args:
        protocol: The `protocol` settings. Any other protocol gets no note.
        folds: The run's folds.
        table: The table of all trials.
    """
    if protocol.name != "l2so":
        return []
    tested = table["subject"].iloc[np.concatenate([fold.test for fold in folds])]
    untested = natural_order(table["subject"][~table["subject"].isin(tested)])
    if not untested:
        return []
    return [
        f"The mean score does not cover these subjects: {format_list(untested)}. Each fold tests a "
        "random pair of subjects, and they were never drawn. Increase protocol.n_splits to test "
        "more pairs."
    ]


def folds_overlap(folds: list[Fold]) -> bool:
    """Return whether some fold trains, validates or pre-trains on trials that another one tests."""
    tested = np.unique(np.concatenate([fold.test for fold in folds]))
    for fold in folds:
        if any(np.isin(part, tested).any() for part in (fold.train, fold.val, fold.pretrain)):
            return True
    return False
