"""Trains one network on a fold's preprocessed trials."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from mi_lightning import models
from mi_lightning.config.model import Model
from mi_lightning.config.schema import Config
from mi_lightning.data.domains import domain_labels
from mi_lightning.decoding.predictors import Ensemble, FittedNetwork, Predictor
from mi_lightning.training.batch import Batch
from mi_lightning.training.datamodule import FoldData
from mi_lightning.training.epochs import Epochs, OnEpoch
from mi_lightning.training.module import Learner
from mi_lightning.training.objectives import build_objectives
from mi_lightning.training.trainer import run_trainer


@dataclass(frozen=True)
class Inputs:
    """A fold's trials, as a model takes them."""

    x: np.ndarray
    y: np.ndarray
    table: pd.DataFrame  # the rows of `x`
    val_x: np.ndarray
    val_y: np.ndarray
    unlabelled: np.ndarray
    n_classes: int
    sfreq: float


def fit_network(
    config: Config,
    model: Model,
    inputs: Inputs,
    seed: int,
    folder: Path | None = None,
    start: FittedNetwork | None = None,
    on_epoch: OnEpoch | None = None,
) -> Predictor:
    """With a `folder`, progress is saved there, and taken up again if some is found."""
    domains = domain_labels(config.objective.domain, inputs.table)
    train = _batch(inputs.x, inputs.y, inputs.n_classes, domains)
    val = _batch(inputs.val_x, inputs.val_y, inputs.n_classes, np.empty((len(inputs.val_y), 0)))
    sizes = {
        "n_chans": inputs.x.shape[1],
        "n_times": inputs.x.shape[2],
        "n_outputs": inputs.n_classes,
    }
    arguments = start.arguments if start else model | sizes | {"sfreq": inputs.sfreq}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = models.create(**arguments)
        if start:
            network.load_state_dict(start.network.state_dict())
        unlabelled = torch.from_numpy(inputs.unlabelled)
        objectives = build_objectives(config.objective, network, train, unlabelled)
        learner = Learner(network, objectives, config.optim, train.target.sum(0))
        epochs = Epochs(learner, config.trainer.max_epochs, seed, folder, on_epoch)
        if not epochs.is_over:
            data = FoldData(train, val, config.augment, config.optim.batch_size, inputs.sfreq)
            run_trainer(config.trainer, data, epochs)
    kept: list[Predictor] = [FittedNetwork.build(arguments, weights) for weights in epochs.kept]
    return Ensemble(kept, np.full(len(kept), 1 / len(kept))) if len(kept) > 1 else kept[0]


def _batch(x: np.ndarray, y: np.ndarray, n_classes: int, domains: np.ndarray) -> Batch:
    parts = x, np.eye(n_classes)[y], domains
    return Batch(*(torch.from_numpy(part.astype(np.float32, copy=False)) for part in parts))
