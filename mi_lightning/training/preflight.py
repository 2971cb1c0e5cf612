"""Builds all that a config names, and tries a user's own classes on one batch, before training."""

import sys
import tempfile
import traceback
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning import models
from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.model import Model, is_network, members, registry_of
from mi_lightning.config.registry import (
    AUGMENTATIONS,
    CLASSICAL,
    ESTIMATORS,
    OBJECTIVES,
    STEPS,
    class_and_arguments,
)
from mi_lightning.config.schema import Config
from mi_lightning.data.preprocessing.pipeline import build_steps
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError, listing
from mi_lightning.models.estimator import build_estimator, fit_estimator, fixed_seeds
from mi_lightning.training.prepared import prepare_fold
from mi_lightning.training.rebuilding import check_rebuilt
from mi_lightning.training.starting_point import cap_notes

_FEW_TRIALS = 10  # of each class


def dry_run(config: Config, trials: Trials, folds: list[Fold]) -> list[str]:
    """Gives notes on the settings that a network cannot use."""
    channels, notes = tuple(config.preprocess.cap or trials.channels), cap_notes(config, trials)
    if not len(folds[0].train):  # the starting point is used as it is
        return notes
    n_chans = len(channels)
    shape: dict[str, Any] = {
        "n_chans": n_chans,
        "n_times": trials.x.shape[-1],
        "n_outputs": len(trials.classes),
        "sfreq": trials.sfreq,
    }
    steps = build_steps(
        [s for s in config.preprocess.per_fold if not s.get("channels")], trials.sfreq, channels
    )
    names = {"ch_names": channels, "class_names": trials.classes}
    if any(step.replaces_channels for step in steps):
        names["ch_names"] = tuple(f"component {row + 1}" for row in range(n_chans))
    _check_transductive_steps(config, trials)
    has_body = False
    with _keeping_seed(config):
        for model in members(config.model):
            if registry_of(model) is CLASSICAL:
                CLASSICAL.build(*class_and_arguments(model), sfreq=trials.sfreq)
            if not is_network(model):
                continue
            import torch

            network = models.create(**model, **shape, ch_names=names["ch_names"])
            check_rebuilt(network, (network.recipe or model) | shape)
            notes += network.notes
            has_body = has_body or bool(network.body)
            for key, change in AUGMENTATIONS.build_all(config.augment, **shape, **names).items():
                if reason := getattr(change, "idle", None):
                    notes.append(f"The augmentation {key} has no effect, since {reason}.")
            for objective in OBJECTIVES.build_all(
                config.objective, **shape, n_features=network.n_features
            ).values():
                for fold in folds:
                    objective.setup(trials.table.iloc[fold.train], torch.empty(0))
            idle = [key for key, values in config.objective.items() if values.get("attention")]
            idle = [f"objective.{key}.attention" for key in idle]
            idle += ["optim.attention_grad_scale"] * (config.optim.attention_grad_scale != 1)
            if not network.attention_parameters():
                notes += [f"This {model['name']} has no attention for {key}." for key in idle]
        if config.has_network and config.optim.body_lr_scale != 1 and not has_body:
            notes.append("optim.body_lr_scale has no effect without model.pretrained.")
        try:
            _try_own(config, trials, folds[0])
            notes += _try_estimators(config, trials, folds[0])
        except UserError:
            raise
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            own = [
                f
                for f in frames
                if not {"mi_lightning", "site-packages"} & {*Path(f.filename).parts}
            ]
            last = (own or frames)[-1]
            raise UserError(
                f"A trial of your own classes fails in {last.filename}, line {last.lineno}: "
                f"{type(error).__name__}: {error}"
            ) from error
    return list(dict.fromkeys(notes))


def _keeping_seed(config: Config) -> AbstractContextManager[None]:
    """Restores torch's random numbers. A classical run does not import torch for that."""
    if not config.has_network and "torch" not in sys.modules:
        return nullcontext()
    import torch

    return torch.random.fork_rng(devices=[])


def _check_transductive_steps(config: Config, trials: Trials) -> None:
    """Runs are marked from their config, which cannot see what a constructor sets."""
    for name, arguments in map(class_and_arguments, config.preprocess.steps):
        if is_import_path(name) and "transductive" not in arguments:
            step = STEPS.build(name, arguments, sfreq=trials.sfreq, ch_names=trials.channels)
            if step.transductive:
                raise UserError(
                    f"{name} sets self.transductive in its constructor, where that cannot mark the "
                    "run. Make it a class attribute, or an argument of the constructor."
                )


def _estimators(config: Config) -> list[Model]:
    """The user's estimators among the model's members, without their repeats."""
    parts = config.model["members"] if config.model["name"] == "ensemble" else [config.model]
    return [model for model in parts if registry_of(model) is ESTIMATORS]


def _try_estimators(config: Config, trials: Trials, fold: Fold) -> list[str]:
    """Fit and store each estimator on a few training trials. Gives the notes on them."""
    if not _estimators(config):
        return []
    prepared = prepare_fold(config, trials, fold.blind())
    x, y, signal = prepared.train.x, prepared.train.y, prepared.shape | prepared.names
    few = np.sort(np.concatenate([np.flatnonzero(y == k)[:_FEW_TRIALS] for k in np.unique(y)]))
    is_repeated = len(config.seeds) > 1 or config.model.get("repeats", 1) != 1
    notes = []
    for model in _estimators(config):
        try:
            fitted = fit_estimator(model, x[few], y[few], signal, seed=0)
        except UserError:  # it may only need more trials
            fitted = fit_estimator(model, x, y, signal, seed=0)
        notes += fitted.notes()
        fixed = fixed_seeds(build_estimator(model, signal))
        if fixed and is_repeated:
            notes.append(
                f"{model['name']} fixes {listing(fixed)}, so that part draws the same numbers in "
                "every seed and repeat. Leave it at None, and each fit seeds it."
            )
    return notes


def _try_own(config: Config, trials: Trials, fold: Fold) -> None:
    network = next(filter(is_network, members(config.model)), None)
    tried_elsewhere = [model["name"] for model in (network, *_estimators(config)) if model]
    has_objects = network and (
        config.trainer.model_extra or config.optim.optimizer or config.optim.scheduler
    )
    if not has_objects and not any(
        is_import_path(name) for name in config.classes if name not in tried_elsewhere
    ):
        return
    prepared = prepare_fold(config, trials, fold.blind())
    if network:
        import torch

        from mi_lightning.training import trainer

        data = trainer.EEGDataModule(prepared)
        module = trainer.build_module(config, network, data).eval()
        module.training_step(
            data.train_dataloader().gather(torch.arange(min(len(prepared.train.y), 4)))
        )
        with trainer.contained(), tempfile.TemporaryDirectory() as scratch:
            settings = config.trainer
            if config.launcher.name == "slurm":  # this machine may lack the nodes' GPUs
                settings = settings.model_copy(update={"accelerator": "cpu"})
            module.trainer = trainer.build_trainer(settings, Path(scratch), [], [], alone=True)
            module.configure_optimizers()
