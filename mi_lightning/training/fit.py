"""From a fold's training and validation trials to a Decoder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from mi_lightning.config.model import Model, is_network, members
from mi_lightning.config.schema import Config
from mi_lightning.data.folds import Fold
from mi_lightning.data.preprocessing import fit_preprocessing
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import Ensemble, FittedNetwork, Predictor
from mi_lightning.runs.fits import pretraining_key
from mi_lightning.training import pretraining, ranks
from mi_lightning.training.allocator import keep_freed_memory
from mi_lightning.training.epochs import OnEpoch, derive_seed
from mi_lightning.training.network import Inputs, fit_network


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
    assert not len(fold.test), "fitting takes fold.blind()"
    parts = members(config.model)
    starts = [_start(config, trials, fold, seed, i, pretrained) for i in range(len(parts))]
    prepared = fit_preprocessing(config.preprocess.per_fold, trials, fold.train)

    def preprocess(rows: np.ndarray) -> np.ndarray:
        if not len(rows):
            return prepared.x[:0]
        x, sessions = np.asarray(trials.x[rows]), trials.sessions(rows)
        for step in prepared.steps:
            x = step(x, sessions)
        return x

    domain = config.objective.domain
    inputs = Inputs(
        x=prepared.x,
        y=trials.y[prepared.rows],
        table=trials.table.iloc[prepared.rows],
        val_x=preprocess(fold.val),
        val_y=trials.y[fold.val],
        unlabelled=preprocess(fold.unlabelled[: None if domain and domain.transductive else 0]),
        n_classes=len(trials.classes),
        sfreq=trials.sfreq,
    )
    tuning = pretraining.for_fine_tuning(config)
    fitted = []
    for index, (model, start) in enumerate(zip(parts, starts, strict=True)):
        own = folder / f"member-{index + 1}" if folder and len(parts) > 1 else folder
        fitted.append(_fit(tuning, model, inputs, derive_seed(seed, index), own, start, on_epoch))
    return Decoder(
        channels=trials.channels,
        classes=trials.classes,
        sfreq=trials.sfreq,
        tmin=trials.tmin,
        n_times=trials.x.shape[-1],
        continuous=config.preprocess.continuous,
        steps=prepared.steps,
        model=_combine(fitted, config.model, inputs) if len(fitted) > 1 else fitted[0],
        about={
            "data": config.data.model_dump(mode="json"),
            "model": config.defaults["model"],
            "transductive": config.transductive,
            "learnt": pretraining.learnt(config, trials, fold),
            "notes": prepared.notes,
        },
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
    keep_freed_memory()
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


def _fit(
    config: Config,
    model: Model,
    inputs: Inputs,
    seed: int,
    folder: Path | None,
    start: FittedNetwork | None,
    on_epoch: OnEpoch | None,
) -> Predictor:
    if is_network(model):
        return fit_network(config, model, inputs, seed, folder, start, on_epoch)
    from mi_lightning.models.classical import fit_classical

    return fit_classical(
        model, inputs.x, inputs.y, n_classes=inputs.n_classes, sfreq=inputs.sfreq, seed=seed
    )


def _combine(fitted: list[Predictor], model: Model, inputs: Inputs) -> Ensemble:
    accuracy = np.zeros(len(fitted))
    if model["sharpness"]:
        accuracy[:] = [
            (m.predict_proba(inputs.val_x).argmax(1) == inputs.val_y).mean() for m in fitted
        ]
    return Ensemble(fitted, softmax(model["sharpness"] * accuracy))
