"""What a worker does for one trial of a search."""

import warnings
from typing import Any

import numpy as np
import optuna
from optuna.trial import TrialState

from mi_lightning.config.compose import revise
from mi_lightning.config.execution import Range, Sweep
from mi_lightning.config.model import members
from mi_lightning.config.schema import Config
from mi_lightning.data.folds import Fold
from mi_lightning.data.load import load
from mi_lightning.errors import UserError
from mi_lightning.experiment.search.design import Space, is_whole, settings
from mi_lightning.experiment.search.study import n_counted, open_storage
from mi_lightning.experiment.work import decode_rows
from mi_lightning.training import ranks
from mi_lightning.training.epochs import derive_seed
from mi_lightning.training.fit import fit_decoder, using_threads


def run_trial(
    base: Config,
    sweep: Sweep,
    space: Space,
    data: tuple[str, int],
    folds: list[Fold],
    storage: str,
    name: str,
    turn: int,
) -> None:
    """Rank 0 talks to the study, and tells the other ranks what it hears."""
    study = trial = params = None
    if ranks.rank() == 0:
        with warnings.catch_warnings(
            action="ignore", category=optuna.exceptions.ExperimentalWarning
        ):
            # A range that its step does not divide ends at the last step, as in a grid.
            warnings.filterwarnings("ignore", "The distribution is specified by")
            pruner = _pruner(sweep, base, len(folds))
            study = optuna.load_study(study_name=name, storage=open_storage(storage), pruner=pruner)
            study.sampler = _sampler(sweep, derive_seed(sweep.seed, turn, len(study.trials)))
            if n_counted(study) < (sweep.n_trials or 0):
                trial = study.ask()
                params = {key: _suggest(trial, key, dimension) for key, dimension in space.items()}
    if (params := ranks.from_first(params)) is None:
        return

    def report(value: float, step: int) -> None:
        if trial:
            trial.report(value, step)
        if ranks.from_first(trial and trial.should_prune()):
            raise optuna.TrialPruned

    value, state = None, TrialState.FAIL
    try:
        value = _validate(revise(base, settings(space, params)), sweep, data, folds, report)
        state = TrialState.COMPLETE
    except optuna.TrialPruned:
        state = TrialState.PRUNED
    except (FloatingPointError, UserError) as error:  # an answer about these settings
        state = TrialState.PRUNED
        if trial:
            trial.set_user_attr("reason", str(error))
    finally:
        if study and trial:
            study.tell(trial, value, state)


def _validate(
    config: Config, sweep: Sweep, data: tuple[str, int], folds: list[Fold], report: Any
) -> float:
    trials = load(config.data, config.preprocess.continuous)
    if (trials.digest, len(trials.y)) != data:
        raise UserError("The data has changed, or this tmin and tmax keep other trials.")
    if (
        not config.protocol.val_fraction
    ):  # the winner will have no validation trials to pick an epoch
        config = config.model_copy(
            update={"optim": config.optim.model_copy(update={"select": "last"})}
        )

    def on_epoch(row: dict[str, float]) -> None:
        report(row[f"val/{sweep.metric}"], int(row["epoch"]))

    by_epoch = len(folds) == 1 and len(members(config.model)) == 1
    scores = []
    with using_threads(config.launcher.threads):
        for fold in folds:
            decoder = fit_decoder(
                config, trials, fold, config.seeds[0], on_epoch=on_epoch if by_epoch else None
            )
            probabilities, y = decode_rows(decoder, trials, fold.val), trials.y[fold.val]
            losses = -np.log(np.maximum(probabilities[np.arange(len(y)), y], 1e-12))
            scores.append(
                np.mean(losses if sweep.metric == "loss" else probabilities.argmax(1) == y)
            )
            if len(scores) < len(folds):
                report(float(np.mean(scores)), len(scores))
    return float(np.mean(scores))


def _suggest(trial: optuna.Trial, key: str, dimension: Range | dict[Any, Any]) -> Any:
    if not isinstance(dimension, Range):
        return trial.suggest_categorical(key, list(dimension))
    low, high, step, log = dimension.low, dimension.high, dimension.step, dimension.log
    if is_whole(dimension):
        return trial.suggest_int(key, int(low), int(high), step=int(step or 1), log=log)
    return trial.suggest_float(key, low, high, step=step, log=log)


def _sampler(sweep: Sweep, seed: int) -> optuna.samplers.BaseSampler:
    """Each trial has its own seed, or every worker and resume would draw the first trial again."""
    startup = min(max((sweep.n_trials or 0) // 3, 2), 10)
    if sweep.sampler == "tpe":
        return optuna.samplers.TPESampler(seed=seed, n_startup_trials=startup)
    if sweep.sampler == "gp":
        return optuna.samplers.GPSampler(seed=seed, n_startup_trials=startup)
    return optuna.samplers.RandomSampler(seed)  # a grid's points are queued, and never sampled


def _pruner(sweep: Sweep, config: Config, n_folds: int) -> optuna.pruners.BasePruner:
    if sweep.pruner == "none":
        return optuna.pruners.NopPruner()
    steps = config.trainer.max_epochs if n_folds == 1 else n_folds
    return optuna.pruners.MedianPruner(n_startup_trials=3, n_warmup_steps=steps // 3)
