"""The settings of pre-training and of fine-tuning."""

from typing import Any, NamedTuple

import numpy as np

from mi_lightning.config.model import is_network, members
from mi_lightning.config.objects import as_object_list
from mi_lightning.config.registry import TARGET
from mi_lightning.config.schema import Config
from mi_lightning.config.training import FromDatasets, FromSubjects
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.training.other_datasets import load_pool
from mi_lightning.training.seeds import derive_seed


class Pretraining(NamedTuple):
    """What `fit_decoder` needs to train one member's starting network."""

    config: Config
    fold: Fold
    seed: int
    pool_of: Config | None  # set, `fold` refers to the other data sets that this config names


def pretrainings(config: Config, trials: Trials, fold: Fold, seed: int) -> list[Pretraining | None]:
    """For each member of the model, its pre-training, if it has one."""
    models = members(config.model)
    if not (config.has_network and isinstance(config.pretrain, FromSubjects | FromDatasets)):
        return [None] * len(models)
    pool_of = config if isinstance(config.pretrain, FromDatasets) else None
    rows = np.arange(len(load_pool(config, trials).y)) if pool_of else fold.pretrain
    pool = Fold(fold.name, rows)
    return [
        Pretraining(for_pretraining(config, member), pool, derive_seed(seed, member, 1), pool_of)
        if is_network(model)
        else None
        for member, model in enumerate(models)
    ]


def for_pretraining(config: Config, member: int) -> Config:
    """One network for a fixed number of epochs: the pool has no validation or unlabelled part."""
    assert isinstance(config.pretrain, FromSubjects | FromDatasets)
    optim: dict[str, Any] = {"patience": None, "snapshots": False, "schedule": "cosine"}
    optim["min_epochs"] = None
    if _watches_validation(config.optim.scheduler):
        optim["scheduler"] = None
    trainer: dict[str, Any] = {"max_epochs": config.pretrain.epochs}
    if given := getattr(config.trainer, "callbacks", None):
        trainer["callbacks"] = [
            spec for spec in as_object_list(given) if not _watches_validation(spec)
        ]
    changes = {
        "model": members(config.model)[member],
        "pretrain": None,
        "protocol": config.protocol.model_copy(update={"calibration_trials": None}),
        "optim": config.optim.model_copy(update=optim),
        "trainer": config.trainer.model_copy(update=trainer),
        "objective": {
            key: values | {"transductive": False} if values.get("transductive") else values
            for key, values in config.objective.items()
        },
    }
    return config.model_copy(update=changes)


def _watches_validation(spec: dict[str, Any] | None) -> bool:
    if not spec:
        return False
    usual = "val/loss" if spec.get(TARGET, "").endswith("ReduceLROnPlateau") else ""
    return str(spec.get("monitor", usual)).startswith(("val/", "train/plain_"))


def for_fine_tuning(config: Config) -> Config:
    if not config.pretrain:
        return config
    scale = config.pretrain.lr_scale
    rates = {"lr": config.optim.lr * scale, "min_lr": config.optim.min_lr * scale}
    return config.model_copy(update={"optim": config.optim.model_copy(update=rates)})
