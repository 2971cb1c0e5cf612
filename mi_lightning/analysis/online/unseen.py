"""Finds the recordings that each model was not trained on, for a fair simulation of live use."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.data import Data
from mi_lightning.config.preprocess import StepSettings
from mi_lightning.config.schema import Config
from mi_lightning.data.protocols.folds import Fold, make_folds
from mi_lightning.errors import UserError
from mi_lightning.runs.fit_folder import FitFolder
from mi_lightning.runs.folder import Run

RecordingKey = tuple[str, str, str]  # A recording's subject, session and run.


@dataclass(frozen=True)
class ReplayPlan:
    """One trained decoder, and the EEG recordings to replay to it, none of which trained it.

    Attributes:
        fit_folder: The folder of that decoder's training, on one fold and with one seed.
        data: The data settings with which the recordings are read.
        test: The recordings that contain its test trials.
        val: The recordings that contain its validation trials. The set is empty unless validation
            recordings were requested.
    """

    fit_folder: FitFolder
    data: Data
    test: frozenset[RecordingKey]
    val: frozenset[RecordingKey]


class _SplitData(NamedTuple):
    """A run's data settings, its table with a row for each trial, and its folds."""

    data: Data
    table: pd.DataFrame
    fold_by_name: dict[str, Fold]


def plan_replays(run: Run, data_path: str | None, with_validation: bool) -> list[ReplayPlan]:
    """For each model that a run trained, find the whole recordings that it has never seen.

    Args:
        run: A finished training run. `run.fits` has one folder for each model that it trained, on
            one fold and with one seed.
        data_path: Where the data is, if it has moved.
        with_validation: Whether whole validation recordings are needed too. The option
            --false-per-minute needs them, to limit the rate of false commands during rest.

    Returns:
        One plan for each model, in the order of `run.fits`.

    Raises:
        UserError: If the run has no continuous recordings that its models have never seen.
    """
    has_test_scores = bool(run.metrics)  # Only protocol=final, which trains on all data, has none.
    if not has_test_scores:
        raise UserError(
            f"The run '{run.name}' was trained with protocol=final, which reserves no recordings "
            "for testing. Train with another protocol, such as protocol=cross_session, or replay a "
            "new recording with `mi-lightning stream DECODER --replay FILE`."
        )
    splits_by_config_file: dict[str, _SplitData] = {}
    plans = []
    for fit in run.fits:
        # If hyperparameters were searched separately for each fold, each fold has its own config.
        config_file = str(run.fold_config_path(fit.fold))
        if config_file not in splits_by_config_file:
            config = run.fold_config(fit.fold, data_path)
            splits_by_config_file[config_file] = _load_and_split(run, config)
        split = splits_by_config_file[config_file]
        table, fold = split.table, split.fold_by_name[fit.fold]
        test, val = _recording_keys(table, fold.test), _recording_keys(table, fold.val)
        trained_on = _recording_keys(table, np.concatenate([fold.train, fold.pretrain]))
        if len(fold.unlabelled):
            raise UserError(
                f"Live use cannot be simulated for the run '{run.name}', because its training used "
                "the signal of the test trials, without their labels. In live use, that signal "
                "does not exist yet. The cause is an objective (an extra loss) with "
                "transductive=true. Set that key to false, as in "
                "objective.domain.transductive=false, and train again."
            )
        mixed = test & (trained_on | val)
        if mixed:
            raise UserError(
                f"{_recording_name(min(mixed))} contains both training and test trials of the "
                f"fold {fit.fold}. The decoder has seen part of that recording, so a replay would "
                f"not be a fair test. {_suggest_protocols(table)}"
            )
        if with_validation and (not val or val & trained_on):
            raise UserError(
                "--false-per-minute needs whole recordings that were reserved for validation, to "
                f"choose the threshold on them. The fold {fit.fold} has no such recording. Train "
                "with protocol.val_fraction=0.25 protocol.val_by=run, or use --threshold instead "
                "of --false-per-minute."
            )
        plans.append(ReplayPlan(fit, split.data, test, val if with_validation else frozenset()))
    return plans


def _load_and_split(run: Run, config: Config) -> _SplitData:
    """Load a run's table of trials, and split it into folds as its training did."""
    table = run.load_trials(config.data, _steps_for_quick_loading(config)).table
    _require_continuous(table)
    fold_by_name = {fold.name: fold for fold in make_folds(config, table)}
    return _SplitData(config.data, table, fold_by_name)


def _steps_for_quick_loading(config: Config) -> list[StepSettings]:
    """Choose the preprocessing steps that make a run's trials quickest to load.

    The caller needs only each trial's subject, session, onset and so on, which no step changes. The
    run's own steps are quickest, because their output is probably in the cache. But if a step is a
    user's Python class, no steps are returned, so that the user's code is not imported.
    """
    has_user_step = any(is_import_path(step["name"]) for step in config.preprocess.steps)
    if has_user_step:
        return []
    # Loading applies only these steps, which run on the continuous signal before trials are cut.
    return config.preprocess.steps_before_cutting


def _require_continuous(table: pd.DataFrame) -> None:
    """Raise a UserError unless every trial has an onset in a continuous recording."""
    if table["onset"].isna().any():
        raise UserError(
            "The trials of this training run came already cut in the data files, so there is no "
            "continuous signal to replay. Train again on the continuous recordings with their "
            "markers, and use `mi-lightning online` on the new run."
        )


def _recording_keys(table: pd.DataFrame, rows: np.ndarray) -> frozenset[RecordingKey]:
    """Return the recordings that contain the trials with these row numbers."""
    recordings = table[["subject", "session", "run"]].iloc[rows].drop_duplicates()
    return frozenset(recordings.itertuples(index=False, name=None))


def _recording_name(key: RecordingKey) -> str:
    subject, session, run = key
    return f"EEG run {run} of subject {subject}, session {session}"


def _suggest_protocols(table: pd.DataFrame) -> str:
    """Return advice on which protocols would reserve whole recordings of this data for testing."""
    protocols = []
    if table.groupby(["subject", "session"])["run"].nunique().min() > 1:
        protocols.append("protocol=within_session protocol.split=by_run")
    if table.groupby("subject")["session"].nunique().min() > 1:
        protocols.append("protocol=cross_session")
    if table["subject"].nunique() > 1:
        protocols.append("protocol=loso")
    if not protocols:
        return (
            "Record a second EEG run. Then train with protocol.split=by_run, which reserves whole "
            "EEG runs for testing."
        )
    return f"To reserve whole recordings for testing, train with {', or with '.join(protocols)}."
