"""Completes a protocol's holdouts into folds: validation, pre-training and unlabelled trials."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mi_lightning.config.protocols import MAX_FOLDS, CrossSession, Final, Protocol, WithinSession
from mi_lightning.config.schema import WITHIN_SUBJECT, Config
from mi_lightning.data.names import in_order
from mi_lightning.data.protocols import splitters
from mi_lightning.data.protocols.cross_session import cross_session
from mi_lightning.data.protocols.cross_subject import cross_subject
from mi_lightning.data.protocols.outer_split import Holdout
from mi_lightning.data.protocols.validation import cross_validation_masks, validation_mask
from mi_lightning.data.protocols.within_session import within_session
from mi_lightning.errors import UserError, listing


def _no_trials() -> np.ndarray:
    return np.empty(0, np.int64)


@dataclass(frozen=True)
class Fold:
    """Indices into Trials. `train`, `val` and `test` are disjoint."""

    name: str
    train: np.ndarray
    val: np.ndarray = field(default_factory=_no_trials)
    test: np.ndarray = field(default_factory=_no_trials)
    pretrain: np.ndarray = field(default_factory=_no_trials)
    unlabelled: np.ndarray = field(default_factory=_no_trials)  # for transductive objectives

    def blind(self) -> "Fold":
        """All that fitting is told."""
        return replace(self, test=_no_trials())


@dataclass(frozen=True)
class SplitSettings:
    """All of a config that its folds depend on."""

    protocol: Protocol
    pretraining: str | None  # the kind, if this model has any
    calibration_trials: int | None
    is_uncalibrated: bool
    uses_unlabelled: bool

    @classmethod
    def of(cls, config: Config) -> "SplitSettings":
        pretrain = config.pretrain if config.has_network or config.is_uncalibrated else None
        return cls(
            config.protocol,
            pretrain.name if pretrain else None,
            config.calibration_trials,
            config.is_uncalibrated,
            config.uses_unlabelled,
        )


_latest: dict[tuple[str, bytes], list[Fold]] = {}


def make_folds(config: Config, table: pd.DataFrame) -> list[Fold]:
    """The folds of the config's protocol, over this table of trials.

    The latest result is remembered, because a search plans every trial and most split alike.
    """
    splitting = SplitSettings.of(config)
    key = repr(splitting), pd.util.hash_pandas_object(table).to_numpy().tobytes()
    folds = _latest.get(key)
    if folds is None:
        folds = _split(splitting, table)
        _latest.clear()
        _latest[key] = folds
    return list(folds)


def _split(config: SplitSettings, table: pd.DataFrame) -> list[Fold]:
    folds: list[Fold] = []
    numbers, people, learnable = [], [], np.zeros(len(table), bool)
    for holdout in _holdouts(config.protocol, table):
        test = holdout.test.index.to_numpy()
        if len(folds) == MAX_FOLDS:
            raise UserError(f"This protocol gives more than the limit of {MAX_FOLDS:,} folds.")
        if not len(test) and config.protocol.name != "final":
            raise UserError(f"{holdout.name} has too few trials to test any.")
        learnable[holdout.rest.index] = True
        fold = _training_part(config, holdout, table)
        unlabelled = test if config.uses_unlabelled else _no_trials()
        folds.append(replace(fold, test=test, unlabelled=unlabelled))
        numbers.append(holdout.split)
        people.append(holdout.rest["subject"].iloc[0])
    if config.pretraining not in ("others", "pooled"):
        return folds
    if config.pretraining == "pooled" and not _pool_leaves_person_out(config, table):
        pools = {
            number: np.concatenate(
                [f.train for f, n in zip(folds, numbers, strict=True) if n == number]
            )
            for number in set(numbers)
        }
        return [replace(fold, pretrain=pools[n]) for fold, n in zip(folds, numbers, strict=True)]
    for index, person in enumerate(people):
        pool = _others(config, person, table, learnable)
        folds[index] = replace(folds[index], pretrain=pool)
        if config.is_uncalibrated:  # the preprocessing and classical models learn from the pool too
            folds[index] = replace(folds[index], train=pool)
            _check_classes(folds[index], table)
    return folds


def _training_part(config: SplitSettings, holdout: Holdout, table: pd.DataFrame) -> Fold:
    if config.is_uncalibrated:
        return Fold(holdout.name, _no_trials())
    rest, protocol = holdout.rest, config.protocol
    if protocol.calibration_trials:  # only protocol=final has several people here
        parts = [_calibration(own, config, holdout.name) for _, own in rest.groupby("subject")]
        rest = pd.concat(parts).sort_index()
    elif config.calibration_trials:
        rest = _calibration(rest, config, holdout.name)
    fraction = protocol.val_fraction / (1 - (getattr(protocol, "test_fraction", 0) or 0))
    fold = _with_validation(holdout.name, rest, fraction, protocol)
    _check_classes(fold, table)
    return fold


def _pool_leaves_person_out(config: SplitSettings, table: pd.DataFrame) -> bool:
    """Calibration limits the tested person alone, so everyone cannot share one pool."""
    is_limited = config.protocol.calibration_trials is not None
    has_others = config.protocol.name in WITHIN_SUBJECT and table["subject"].nunique() > 1
    return config.is_uncalibrated or (is_limited and has_others)


def inner_folds(fold: Fold, table: pd.DataFrame, protocol: Protocol, n_splits: int) -> list[Fold]:
    """What a search may use of a fold: its training and validation trials, and nothing else."""
    rows = table.iloc[np.union1d(fold.train, fold.val)]
    if n_splits == 1:
        inner = [fold if len(fold.val) else _with_validation(fold.name, rows, 0.2, protocol)]
    else:
        parts = cross_validation_masks(rows, n_splits, protocol)
        inner = [_masked(fold.name, rows, mask) for mask in parts]
    for part in inner:
        _check_classes(part, table)
    return [
        Fold(
            fold.name,
            part.train,
            part.val,
            pretrain=fold.pretrain[~np.isin(fold.pretrain, part.val)],
            unlabelled=part.val,
        )
        for part in inner
    ]


def share_pools(folds: list[Fold], inner: list[list[Fold]]) -> list[list[Fold]]:
    """Folds with one pool get one inner pool too, without any of their validation trials."""
    pools: dict[tuple[bytes, int], np.ndarray] = {}
    keys = [fold.pretrain.tobytes() for fold in folds]
    for key, parts in zip(keys, inner, strict=True):
        for number, part in enumerate(parts):
            pool = pools.get((key, number), part.pretrain)
            pools[key, number] = pool[~np.isin(pool, part.val)]
    return [
        [replace(part, pretrain=pools[key, number]) for number, part in enumerate(parts)]
        for key, parts in zip(keys, inner, strict=True)
    ]


def untested_notes(protocol: Protocol, folds: list[Fold], table: pd.DataFrame) -> list[str]:
    """A drawn subset of pairs can miss subjects, and the mean would then pass for everyone's."""
    if protocol.name != "l2so":
        return []
    tested = table["subject"].iloc[np.concatenate([fold.test for fold in folds])]
    missed = in_order(table["subject"][~table["subject"].isin(tested)])
    note = f"No drawn pair tests subject {listing(missed)}. Raise protocol.n_splits to include all."
    return [note] if missed else []


def overlap(folds: list[Fold]) -> bool:
    """Whether some fold learns from trials that another tests."""
    tested = np.unique(np.concatenate([fold.test for fold in folds]))
    return any(np.isin(part, tested).any() for f in folds for part in (f.train, f.val, f.pretrain))


def _with_validation(name: str, rows: pd.DataFrame, fraction: float, protocol: Protocol) -> Fold:
    if not fraction:
        return Fold(name, rows.index.to_numpy())
    return _masked(name, rows, validation_mask(name, rows, fraction, protocol))


def _masked(name: str, rows: pd.DataFrame, validation: np.ndarray) -> Fold:
    if not validation.any():
        raise UserError(f"{name} has too few trials to set any aside for validation.")
    return Fold(name, rows.index[~validation].to_numpy(), rows.index[validation].to_numpy())


def _calibration(rows: pd.DataFrame, config: SplitSettings, name: str) -> pd.DataFrame:
    count, n_trials = config.calibration_trials or 0, splitters.trial_numbers(rows).nunique()
    if count > n_trials:
        group = "protocol" if config.protocol.calibration_trials else "pretrain"
        raise UserError(f"{group}.calibration_trials={count}, but {name} has only {n_trials}.")
    return splitters.earliest_of_each_class(rows, count)


def _others(
    config: SplitSettings, person: str, table: pd.DataFrame, learnable: np.ndarray
) -> np.ndarray:
    pool = np.flatnonzero(learnable & (table["subject"] != person))
    if not len(pool) or config.protocol.name not in WITHIN_SUBJECT:
        asker = "protocol.calibration_trials=0" if config.is_uncalibrated else "pretrain=others"
        raise UserError(f"{asker} needs more than one subject in the data, and a tested one.")
    return pool


def _check_classes(fold: Fold, table: pd.DataFrame) -> None:
    classes = set(table["label"].unique())
    if len(classes) < 2:
        raise UserError(f"Training needs two classes or more, but the data has {listing(classes)}.")
    if missing := classes - set(table["label"].iloc[fold.train].unique()):
        raise UserError(
            f"{fold.name} would have no training trial of {listing(sorted(missing))}. "
            "Choose another protocol or split, or leave the class out of data.events."
        )


def _holdouts(config: Protocol, table: pd.DataFrame) -> Iterator[Holdout]:
    match config:
        case CrossSession():
            return cross_session(config, table)
        case WithinSession():
            return within_session(config, table)
        case Final():
            return iter([Holdout("final", table, table[:0])])
    return cross_subject(config, table)
