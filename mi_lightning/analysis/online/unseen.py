"""Finds the recordings that a fit never saw, since only those may be played to it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.data import Data
from mi_lightning.config.preprocess import StepSettings
from mi_lightning.config.schema import Config
from mi_lightning.data.protocols.folds import Fold, make_folds
from mi_lightning.errors import UserError
from mi_lightning.runs.fold_folder import FitFolder
from mi_lightning.runs.folder import Run

Key = tuple[str, str, str]  # a recording's subject, session and run


@dataclass(frozen=True)
class Unseen:
    fit: FitFolder
    data: Data
    test: frozenset[Key]
    val: frozenset[Key]  # empty unless they were asked for


def unseen_recordings(run: Run, data_path: str | None, with_validation: bool) -> list[Unseen]:
    """For each fit, the recordings of its test trials, and if asked, of its validation trials."""
    if not run.metrics:
        raise UserError(
            f"{run.name} has protocol=final, so it holds no signal out. Train with another "
            "protocol, or play a new recording with `mi-lightning stream DECODER --replay FILE`."
        )
    by_settings: dict[str, tuple[Data, pd.DataFrame, dict[str, Fold]]] = {}
    found = []
    for fit in run.fits:
        file = str(run.fold_config_path(fit.fold))  # a search may have chosen for each fold
        if file not in by_settings:
            config = run.fold_config(fit.fold, data_path)
            table = run.load_trials(config.data, _cached_steps(config)).table
            _require_continuous(table)
            by_settings[file] = config.data, table, {f.name: f for f in make_folds(config, table)}
        data, table, folds = by_settings[file]
        fold = folds[fit.fold]
        test, val = _keys(table, fold.test), _keys(table, fold.val)
        learnt = _keys(table, np.concatenate([fold.train, fold.pretrain]))
        if len(fold.unlabelled):
            raise UserError(
                f"{run.name} is transductive, so its fits have seen the test signal. Train it "
                "with no transductive objective."
            )
        if mixed := test & (learnt | val):
            raise UserError(
                f"{_name(min(mixed))} holds both training and test trials of {fit.fold}, so the "
                f"decoder has seen part of its signal. {_whole_recordings(table)}"
            )
        if with_validation and (not val or val & learnt):
            raise UserError(
                "--false-per-minute chooses the threshold on whole recordings that were set aside "
                f"for validation, and {fit.fold} has none. Train with protocol.val_fraction=0.25 "
                "protocol.val_by=run, or give --threshold."
            )
        found.append(Unseen(fit, data, test, val if with_validation else frozenset()))
    return found


def _cached_steps(config: Config) -> list[StepSettings]:
    """Any steps give the same table. The run's own are in the cache, but may be a user's code."""
    is_ours = not any(is_import_path(step["name"]) for step in config.preprocess.steps)
    return config.preprocess.continuous if is_ours else []


def _require_continuous(table: pd.DataFrame) -> None:
    if table["onset"].isna().any():
        raise UserError(
            "This run's trials came already cut, so there is no signal between them to play. "
            "Train on the continuous recordings, with their markers."
        )


def _keys(table: pd.DataFrame, rows: np.ndarray) -> frozenset[Key]:
    places = table[["subject", "session", "run"]].iloc[rows].drop_duplicates()
    return frozenset(places.itertuples(index=False, name=None))


def _name(key: Key) -> str:
    return "Run {2} of subject {0}, session {1}".format(*key)


def _whole_recordings(table: pd.DataFrame) -> str:
    """Which protocols would hold whole recordings out of this data."""
    cures = {
        "protocol=within_session protocol.split=by_run": table.groupby(["subject", "session"])[
            "run"
        ],
        "protocol=cross_session": table.groupby("subject")["session"],
    }
    possible = [cure for cure, parts in cures.items() if parts.nunique().min() > 1]
    possible += ["protocol=loso"] if table["subject"].nunique() > 1 else []
    if not possible:
        return "Record a second run, and hold it out with protocol.split=by_run."
    return f"Hold whole recordings out: train with {', or with '.join(possible)}."
