"""This module derives the settings for pre-training and for fine-tuning from the user's config."""

from typing import Any, NamedTuple

import numpy as np

from mi_lightning.config.model import is_network, members
from mi_lightning.config.objects import as_object_list
from mi_lightning.config.registry import IMPORT_PATH_KEY
from mi_lightning.config.schema import Config
from mi_lightning.config.training import FromDatasets, FromSubjects
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.training.other_datasets import load_pretraining_pool
from mi_lightning.training.seeds import derive_seed


class Pretraining(NamedTuple):
    """The settings, trials and seed for pre-training one network.

    `fit_decoder`, which trains a decoder, uses these for one member of an ensemble.

    Attributes:
        config: The settings for pre-training.
        fold: The trials to pre-train on.
        seed: The seed of this pre-training.
        pool_config: The run's config if the row numbers in `fold` refer to the data sets in
            `pretrain.data`, or None if they refer to the run's own trials.
    """

    config: Config
    fold: Fold
    seed: int
    pool_config: Config | None


def plan_pretrainings(
    config: Config, trials: Trials, fold: Fold, seed: int
) -> list[Pretraining | None]:
    """Plan the pre-training of each member of the model.

    The members are the models of an ensemble. Any other model is its own single member.

    Args:
        config: The run's settings.
        trials: All of the run's trials.
        fold: The fold that will be fine-tuned on.
        seed: The run's seed.

    Returns:
        One entry for each member. It is None for a member that is not pre-trained in this run.
    """
    models = members(config.model)
    if not (config.has_network and isinstance(config.pretrain, FromSubjects | FromDatasets)):
        return [None] * len(models)
    if isinstance(config.pretrain, FromDatasets):
        # Pre-train on all trials of the other data sets, joined into one pool.
        rows = np.arange(len(load_pretraining_pool(config, trials).y))
        pool_config = config  # The plan keeps this, so that the pool can be loaded again.
    else:
        # Pre-train on other subjects of the run's own data.
        rows = fold.pretrain
        pool_config = None
    pretraining_fold = Fold(fold.name, train=rows)
    plans: list[Pretraining | None] = []
    for member, model in enumerate(models):
        if is_network(model):
            member_config = for_pretraining(config, member)
            # The extra 1 makes this seed differ from the member's seed for fine-tuning.
            member_seed = derive_seed(seed, member, 1)
            plans.append(Pretraining(member_config, pretraining_fold, member_seed, pool_config))
        else:
            plans.append(None)
    return plans


def for_pretraining(config: Config, member: int) -> Config:
    """Return the config that pre-trains one network for a fixed number of epochs.

    Pre-training has no validation trials, so settings that need them, such as early stopping, are
    disabled. Nor does it see the test trials, so no loss may use their signal (`transductive`).

    Args:
        config: The run's settings.
        member: The network's index in an ensemble, or 0 if the model is a single network.
    """
    assert isinstance(config.pretrain, FromSubjects | FromDatasets)
    optim: dict[str, Any] = {
        "patience": None,
        "snapshots": False,  # Keep one set of weights, not copies from several epochs.
        "schedule": "cosine",  # the built-in schedule of the learning rate
        "min_epochs": None,
    }
    if _monitors_validation(config.optim.scheduler):  # a torch scheduler that the user chose
        optim["scheduler"] = None
    trainer: dict[str, Any] = {"max_epochs": config.pretrain.epochs}
    callbacks = getattr(config.trainer, "callbacks", None)
    if callbacks:
        trainer["callbacks"] = [
            spec for spec in as_object_list(callbacks) if not _monitors_validation(spec)
        ]
    objectives = dict(config.objective)
    for name, settings in config.objective.items():
        if settings.get("transductive"):
            objectives[name] = settings | {"transductive": False}
    changes = {
        "model": members(config.model)[member],
        "pretrain": None,
        "protocol": config.protocol.model_copy(update={"calibration_trials": None}),
        "optim": config.optim.model_copy(update=optim),
        "trainer": config.trainer.model_copy(update=trainer),
        "objective": objectives,
    }
    return config.model_copy(update=changes)


def _monitors_validation(spec: dict[str, Any] | None) -> bool:
    """Return whether a callback or scheduler monitors a metric that needs validation to run.

    `spec` holds the settings of the callback or scheduler. Validation computes the metrics `val/*`.
    It also computes `train/plain_*`, which are the scores on unaugmented training trials.
    """
    if not spec:
        return False
    import_path = spec.get(IMPORT_PATH_KEY, "")
    default_metric = "val/loss" if import_path.endswith("ReduceLROnPlateau") else ""
    return str(spec.get("monitor", default_metric)).startswith(("val/", "train/plain_"))


def for_fine_tuning(config: Config) -> Config:
    """Return the config with its learning rates scaled by `pretrain.lr_scale`, if that is set."""
    if not config.pretrain:
        return config
    scale = config.pretrain.lr_scale
    rates = {"lr": config.optim.lr * scale, "min_lr": config.optim.min_lr * scale}
    return config.model_copy(update={"optim": config.optim.model_copy(update=rates)})
