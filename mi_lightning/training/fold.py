"""This module fits a `Decoder` to the training and validation trials of one fold.

`fit_decoder` is the entry point for every kind of model: networks, classical models, users'
estimators and ensembles of them.
"""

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
from mi_lightning.config.training import FromDatasets, FromSavedDecoder
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import Ensemble, FittedNetwork, Predictor, networks
from mi_lightning.models.classical.bands import CachedCovariances
from mi_lightning.models.estimator import fit_estimator
from mi_lightning.runs.fit_folder import OnEpoch
from mi_lightning.training import pretraining, starting_point
from mi_lightning.training.other_datasets import load_pretraining_pool
from mi_lightning.training.prepared import PreparedFold, describe_decoder, prepare_fold
from mi_lightning.training.seeds import derive_seed
from mi_lightning.training.transfer import transfer


def fit_decoder(
    config: Config,
    trials: Trials,
    fold: Fold,
    seed: int,
    folder: Path | None = None,
    pretrained_decoders: Sequence[Decoder | None] | None = None,
    on_epoch: OnEpoch | None = None,
) -> Decoder:
    """Fit the preprocessing and the model, which may be an ensemble of several members.

    With `protocol.calibration_trials=0`, no model is trained on the tested person. A model that was
    trained on other data is then used without fine-tuning.

    Args:
        config: The training run's settings.
        trials: All trials. Only those that `fold` lists are read.
        fold: The fold without its test part, as `fold.without_test()` returns it.
        seed: The random seed.
        folder: Where progress is saved. Training resumes from any progress that it finds there.
        pretrained_decoders: The pre-trained decoder of each member, or None for a member without
            one. If the whole argument is None, this function runs any pre-training that is needed.
        on_epoch: A function to call after each training epoch, with that epoch's metrics, such as
            the loss.

    Returns:
        The fitted preprocessing and model.
    """
    if config.has_zero_calibration_trials and isinstance(config.pretrain, FromSavedDecoder):
        return _reuse_without_training(starting_point.saved_decoder(config), config, trials, fold)
    if pretrained_decoders is None:
        plans = pretraining.plan_pretrainings(config, trials, fold, seed)
        pretrained_decoders = [_pretrain(plan, trials) if plan else None for plan in plans]
    if config.has_zero_calibration_trials and isinstance(config.pretrain, FromDatasets):
        # Build the whole decoder from the other data sets: fit the preprocessing and any classical
        # models on them, and take the pre-trained networks as they are.
        other_trials = load_pretraining_pool(config, trials)
        all_rows = Fold(fold.name, train=np.arange(len(other_trials.y)))
        decoder = _fit_members(
            config, other_trials, all_rows, seed, folder, pretrained_decoders, on_epoch
        )
        # Make the decoder accept the channels and classes of `trials`. This trains nothing.
        return _reuse_without_training(decoder, config, trials, fold)
    return _fit_members(config, trials, fold, seed, folder, pretrained_decoders, on_epoch)


def _pretrain(plan: pretraining.Pretraining, trials: Trials) -> Decoder:
    """Pre-train one network, on rows of `trials` or on the other data sets that `plan` names."""
    if plan.pool_config:  # This config lists the other data sets, which are joined into one pool.
        trials = load_pretraining_pool(plan.pool_config, trials)
    return fit_decoder(plan.config, trials, plan.fold, plan.seed)


def _reuse_without_training(
    decoder: Decoder, config: Config, trials: Trials, fold: Fold
) -> Decoder:
    """Adapt a decoder that was trained on other data to `trials`, without training it.

    The result accepts the channels and classes of `trials`, and its metadata describes the present
    training run.
    """
    adapted = starting_point.adapt_without_training(decoder, config, trials)
    return replace(adapted, **describe_decoder(config, trials, fold, notes=[]))


def _fit_members(
    config: Config,
    trials: Trials,
    fold: Fold,
    seed: int,
    folder: Path | None,
    pretrained_decoders: Sequence[Decoder | None],
    on_epoch: OnEpoch | None,
) -> Decoder:
    """Fit the preprocessing once, and then the model or each member of an ensemble.

    The arguments are those of `fit_decoder`. `pretrained_decoders` has one item for each member,
    which is None if that member was not pre-trained.
    """
    models = members(config.model)
    prepared = prepare_fold(config, trials, fold)
    tuning_config = pretraining.for_fine_tuning(config)
    fitted: list[Predictor] = []
    for index, model in enumerate(models):
        member_seed = derive_seed(seed, index)
        if not is_network(model):
            fitted.append(_fit_classical(model, prepared, trials, member_seed))
            continue
        start = _starting_network(config, trials, index, pretrained_decoders[index], member_seed)
        if start and config.has_zero_calibration_trials:
            fitted.append(start)  # The pre-trained network is used without fine-tuning.
            continue
        # Lightning is slow to import, and only a network needs it.
        from mi_lightning.training.trainer import fit_network

        name = f"member-{index + 1}" if len(models) > 1 else ""
        member_folder = folder / name if folder else None
        network = fit_network(
            tuning_config, model, prepared, member_seed, member_folder, start, on_epoch, name
        )
        fitted.append(network)
    if len(fitted) == 1:
        return prepared.decoder(fitted[0])
    return prepared.decoder(_make_ensemble(fitted, config.model, prepared))


@contextmanager
def using_threads(count: int, needs_torch: bool = True) -> Iterator[None]:
    """Set the number of CPU threads of torch and BLAS inside a `with` block.

    Rounding errors depend on the number of threads, so repeatable training needs a constant number.

    Args:
        count: The number of threads.
        needs_torch: If False, torch is only limited when it has already been imported.
    """
    with ExitStack() as stack:
        if needs_torch or "torch" in sys.modules:
            import torch

            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(count)
        # Searching for the BLAS libraries is slow, so the result is cached. An import may load
        # another such library, so the search is repeated when the number of modules has changed.
        n_imported_modules = len(sys.modules)
        pools = _thread_pools(cache_key=n_imported_modules)
        stack.enter_context(pools.limit(limits=count, user_api="blas"))
        yield


@lru_cache(maxsize=1)
def _thread_pools(cache_key: int) -> ThreadpoolController:
    """Return a controller for the thread pools of the loaded libraries.

    Finding the libraries is slow, so the result is cached. They are found again whenever
    `cache_key` changes.
    """
    return ThreadpoolController()


def _starting_network(
    config: Config, trials: Trials, member: int, pretrained: Decoder | None, seed: int
) -> FittedNetwork | None:
    """Return the pre-trained network that a model starts from, adapted to `trials`.

    `member` is the model's index in its ensemble, or 0 for a single model. The result is None if
    the model starts from random weights.
    """
    if isinstance(config.pretrain, FromSavedDecoder):
        pretrained = starting_point.saved_decoder(config)
        network = starting_point.saved_network(config, pretrained, member)
    elif pretrained:
        network = networks(pretrained.model)[0]
    else:
        return None
    return transfer(network, pretrained.classes, trials.classes, trials.x.shape[-1], seed).network


def _fit_classical(model: Model, prepared: PreparedFold, trials: Trials, seed: int) -> Predictor:
    """Fit a built-in classical model, or a user's scikit-learn estimator."""
    train = prepared.train
    if registry_of(model) is ESTIMATORS:
        return fit_estimator(model, train.x, train.y, prepared.estimator_arguments, seed)
    # Often the preprocessing only multiplies the channels by one matrix, `train.mixing`. The model
    # can then save time: it applies that matrix to cached covariances of the original trials.
    covariance_cache = None
    if train.mixing is not None:
        train_rows = train.table.index.to_numpy()
        covariance_cache = CachedCovariances.from_rows(train.mixing, trials, train_rows)
    classifier = CLASSICAL.build(*class_and_arguments(model), sfreq=trials.sfreq)
    return classifier.fit(train.x, train.y, len(train.classes), seed, covariance_cache)


def _make_ensemble(fitted: list[Predictor], model: Model, prepared: PreparedFold) -> Ensemble:
    """Combine the fitted members into an ensemble in which accurate members count more.

    The weights are `softmax(sharpness * accuracy)`, with each member's accuracy on the validation
    trials. With `sharpness=0` all weights are equal.
    """
    accuracy = np.zeros(len(fitted))
    if model["sharpness"]:
        for index, member in enumerate(fitted):
            predicted = member.predict_proba(prepared.val_x).argmax(1)
            accuracy[index] = (predicted == prepared.val_y).mean()
    return Ensemble(fitted, softmax(model["sharpness"] * accuracy))
