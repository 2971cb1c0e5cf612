"""From a fold's training and validation trials to a Decoder."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.special import softmax
from threadpoolctl import ThreadpoolController

from mi_lightning.config.model import Model, is_network, members, registry_of
from mi_lightning.config.registry import CLASSICAL, ESTIMATORS, class_and_arguments
from mi_lightning.config.schema import Config
from mi_lightning.config.training import FromDatasets, FromFile
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import Ensemble, FittedNetwork, Predictor, networks
from mi_lightning.models.classical.bands import Mixed
from mi_lightning.models.estimator import fit_estimator
from mi_lightning.runs.fold_folder import OnEpoch
from mi_lightning.training import pretraining, starting_point
from mi_lightning.training.other_datasets import load_pool
from mi_lightning.training.prepared import PreparedFold, describe_decoder, prepare_fold
from mi_lightning.training.seeds import derive_seed
from mi_lightning.training.transfer import transfer


def fit_decoder(
    config: Config,
    trials: Trials,
    fold: Fold,
    seed: int,
    folder: Path | None = None,
    starts: Sequence[Decoder | None] | None = None,
    on_epoch: OnEpoch | None = None,
) -> Decoder:
    """Fit the preprocessing and each member of the model.

    Args:
        config: The settings.
        trials: All trials. Only those that `fold` lists are read.
        fold: With no test part.
        seed: The run's seed.
        folder: Where progress is saved, and taken up again if some is found.
        starts: The result of each member's pre-training. If they are not given, they are trained.
        on_epoch: Called with each epoch's row of the history.
    """
    if config.is_uncalibrated and isinstance(config.pretrain, FromFile):
        return _for_new_trials(starting_point.saved_decoder(config), config, trials, fold)
    if starts is None:
        needed = pretraining.pretrainings(config, trials, fold, seed)
        starts = [one and _pretrain(one, trials) for one in needed]
    if config.is_uncalibrated and isinstance(config.pretrain, FromDatasets):
        pool = load_pool(config, trials)
        everything = Fold(fold.name, np.arange(len(pool.y)))
        pooled = _fit_members(config, pool, everything, seed, folder, starts, on_epoch)
        return _for_new_trials(pooled, config, trials, fold)
    return _fit_members(config, trials, fold, seed, folder, starts, on_epoch)


def _pretrain(one: pretraining.Pretraining, trials: Trials) -> Decoder:
    pool = load_pool(one.pool_of, trials) if one.pool_of else trials
    return fit_decoder(one.config, pool, one.fold, one.seed)


def _for_new_trials(decoder: Decoder, config: Config, trials: Trials, fold: Fold) -> Decoder:
    suited = starting_point.as_it_is(decoder, config, trials)
    return replace(suited, **describe_decoder(config, trials, fold, notes=[]))


def _fit_members(
    config: Config,
    trials: Trials,
    fold: Fold,
    seed: int,
    folder: Path | None,
    starts: Sequence[Decoder | None],
    on_epoch: OnEpoch | None,
) -> Decoder:
    parts = members(config.model)
    prepared, tuning = prepare_fold(config, trials, fold), pretraining.for_fine_tuning(config)
    fitted: list[Predictor] = []
    for index, model in enumerate(parts):
        if not is_network(model):
            fitted.append(_fit_classical(model, prepared, trials, derive_seed(seed, index)))
            continue
        start = _starting_network(config, trials, index, starts[index], derive_seed(seed, index))
        if start and config.is_uncalibrated:
            fitted.append(start)
            continue
        from mi_lightning.training.trainer import fit_network  # only a network needs Lightning

        name = f"member-{index + 1}" if len(parts) > 1 else ""
        own, own_seed = folder and folder / name, derive_seed(seed, index)
        fitted.append(fit_network(tuning, model, prepared, own_seed, own, start, on_epoch, name))
    return prepared.decoder(
        _combine(fitted, config.model, prepared) if len(fitted) > 1 else fitted[0]
    )


@contextmanager
def using_threads(count: int, needs_torch: bool = True) -> Iterator[None]:
    """Round-off depends on the number of threads, so every fit fixes it."""
    with ExitStack() as stack:
        if needs_torch or "torch" in sys.modules:
            import torch

            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(count)
        stack.enter_context(_thread_pools(len(sys.modules)).limit(limits=count, user_api="blas"))
        yield


@lru_cache(maxsize=1)
def _thread_pools(n_modules: int) -> ThreadpoolController:
    """Finding the loaded libraries is slow, so it is done again only after an import."""
    return ThreadpoolController()


def _starting_network(
    config: Config, trials: Trials, member: int, pretrained: Decoder | None, seed: int
) -> FittedNetwork | None:
    if isinstance(config.pretrain, FromFile):
        pretrained = starting_point.saved_decoder(config)
        network = starting_point.saved_network(config, pretrained, member)
    elif pretrained:
        network = networks(pretrained.model)[0]
    else:
        return None
    return transfer(network, pretrained.classes, trials.classes, trials.x.shape[-1], seed).network


def _fit_classical(model: Model, prepared: PreparedFold, trials: Trials, seed: int) -> Predictor:
    train, mixed = prepared.train, None
    if registry_of(model) is ESTIMATORS:
        return fit_estimator(model, train.x, train.y, prepared.shape | prepared.names, seed)
    if train.mixing is not None:
        mixed = Mixed.of(train.mixing, trials, train.table.index.to_numpy())
    method = CLASSICAL.build(*class_and_arguments(model), sfreq=trials.sfreq)
    return method.fit(train.x, train.y, len(train.classes), seed, mixed)


def _combine(fitted: list[Predictor], model: Model, prepared: PreparedFold) -> Ensemble:
    accuracy = np.zeros(len(fitted))
    if model["sharpness"]:
        accuracy[:] = [
            (m.predict_proba(prepared.val_x).argmax(1) == prepared.val_y).mean() for m in fitted
        ]
    return Ensemble(fitted, softmax(model["sharpness"] * accuracy))
