"""From a fold's training and validation trials to a Decoder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from mi_lightning.config.model import Model, is_network, members
from mi_lightning.config.registry import CLASSICAL, unnamed
from mi_lightning.config.schema import Config
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import Ensemble, FittedNetwork, Predictor
from mi_lightning.models.classical.bands import Mixed
from mi_lightning.runs.fold_folder import OnEpoch, pretraining_key
from mi_lightning.training import pretraining, ranks
from mi_lightning.training.prepared import PreparedFold, prepare_fold
from mi_lightning.training.seeds import derive_seed


def fit_decoder(
    config: Config,
    trials: Trials,
    fold: Fold,
    seed: int,
    folder: Path | None = None,
    pretrained: Path | None = None,
    on_epoch: OnEpoch | None = None,
) -> Decoder:
    """`folder` keeps this fit's progress, and `pretrained` the networks that folds can share."""
    parts = members(config.model)
    starts = [_start(config, trials, fold, seed, i, pretrained) for i in range(len(parts))]
    prepared, tuning = prepare_fold(config, trials, fold), pretraining.for_fine_tuning(config)
    fitted: list[Predictor] = []
    for index, (model, start) in enumerate(zip(parts, starts, strict=True)):
        if not is_network(model):
            fitted.append(_fit_classical(model, prepared, trials, derive_seed(seed, index)))
            continue
        from mi_lightning.training.trainer import fit_network  # only a network needs Lightning

        name = f"member-{index + 1}" if len(parts) > 1 else ""
        own, own_seed = folder and folder / name, derive_seed(seed, index)
        fitted.append(fit_network(tuning, model, prepared, own_seed, own, start, on_epoch, name))
    return prepared.decoder(
        _combine(fitted, config.model, prepared) if len(fitted) > 1 else fitted[0]
    )


def pretrain(
    config: Config,
    trials: Trials,
    fold: Fold,
    seed: int,
    member: int,
    root: Path | None,
    on_epoch: OnEpoch | None = None,
) -> Decoder:
    """The decoder that one member of a fold's model starts from."""
    folder = root and root / pretraining_key(fold.pretrain.tolist(), seed, member)
    if folder and (folder / "pretrained.pt").exists():
        return Decoder.load(folder / "pretrained.pt", trust_code=True)
    pool = Fold(fold.name, fold.pretrain)
    own_seed = derive_seed(seed, member, 1)
    decoder = fit_decoder(
        pretraining.for_pretraining(config, member),
        trials,
        pool,
        own_seed,
        folder,
        on_epoch=on_epoch,
    )
    if folder and ranks.rank() == 0:
        decoder.save(folder / "pretrained.pt")
    return decoder


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Round-off depends on the number of threads, so every fit fixes it."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with threadpool_limits(count, "blas"):
            yield
    finally:
        torch.set_num_threads(before)


def _start(
    config: Config, trials: Trials, fold: Fold, seed: int, member: int, root: Path | None
) -> FittedNetwork | None:
    model = members(config.model)[member]
    if not config.pretrain or not is_network(model):
        return None
    if config.pretrain.name == "decoder":
        return pretraining.saved_network(config, trials, member)
    start = pretrain(config, trials, fold, seed, member, root).model
    assert isinstance(start, FittedNetwork)
    return start


def _fit_classical(model: Model, prepared: PreparedFold, trials: Trials, seed: int) -> Predictor:
    train, mixed = prepared.train, None
    if train.mixing is not None:
        mixed = Mixed(train.mixing, [trials.x[row] for row in train.table.index])
    method = CLASSICAL.build(*unnamed(model), sfreq=trials.sfreq)
    return method.fit(train.x, train.y, len(train.classes), seed, mixed)


def _combine(fitted: list[Predictor], model: Model, prepared: PreparedFold) -> Ensemble:
    accuracy = np.zeros(len(fitted))
    if model["sharpness"]:
        accuracy[:] = [
            (m.predict_proba(prepared.val_x).argmax(1) == prepared.val_y).mean() for m in fitted
        ]
    return Ensemble(fitted, softmax(model["sharpness"] * accuracy))
