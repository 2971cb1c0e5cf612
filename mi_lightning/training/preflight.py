"""Builds all that a config names, and tries a user's own classes on one batch, before training."""

import tempfile
import traceback
from pathlib import Path
from typing import Any

import torch

from mi_lightning import models
from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.model import is_network, members
from mi_lightning.config.registry import AUGMENTATIONS, CLASSICAL, OBJECTIVES, STEPS, unnamed
from mi_lightning.config.schema import Config
from mi_lightning.data.preprocessing.pipeline import build_steps
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError
from mi_lightning.training.prepared import prepare_fold
from mi_lightning.training.rebuilding import check_rebuilt


def rehearse(config: Config, trials: Trials, folds: list[Fold]) -> list[str]:
    """Gives notes on the settings that a network cannot use."""
    if not len(folds[0].train):  # a saved decoder is used as it is
        return []
    _, n_chans, n_times = trials.x.shape
    shape: dict[str, Any] = {
        "n_chans": n_chans,
        "n_times": n_times,
        "n_outputs": len(trials.classes),
    }
    shape["sfreq"], notes = trials.sfreq, []
    steps = build_steps(
        [s for s in config.preprocess.per_fold if not s.get("channels")],
        trials.sfreq,
        trials.channels,
    )
    names = {"ch_names": trials.channels, "class_names": trials.classes}
    if any(step.replaces_channels for step in steps):
        names["ch_names"] = tuple(f"component {row + 1}" for row in range(n_chans))
    _check_transductive_steps(config, trials)
    with torch.random.fork_rng(devices=[]):
        for model in members(config.model):
            if not is_network(model):
                CLASSICAL.build(*unnamed(model), sfreq=trials.sfreq)
                continue
            network = models.create(**model, **shape)
            check_rebuilt(network, model | shape)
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
        try:
            _try_own(config, trials, folds[0])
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


def _check_transductive_steps(config: Config, trials: Trials) -> None:
    """Runs are marked from their config, which cannot see what a constructor sets."""
    for name, arguments in map(unnamed, config.preprocess.steps):
        if is_import_path(name) and "transductive" not in arguments:
            step = STEPS.build(name, arguments, sfreq=trials.sfreq, ch_names=trials.channels)
            if step.transductive:
                raise UserError(
                    f"{name} sets self.transductive in its constructor, where that cannot mark the "
                    "run. Make it a class attribute, or an argument of the constructor."
                )


def _try_own(config: Config, trials: Trials, fold: Fold) -> None:
    network = next(filter(is_network, members(config.model)), None)
    has_objects = network and (
        config.trainer.model_extra or config.optim.optimizer or config.optim.scheduler
    )
    if not has_objects and not any(
        is_import_path(name) for name in config.classes if name != (network or {}).get("name")
    ):
        return
    prepared = prepare_fold(config, trials, fold.blind())
    if network:
        from mi_lightning.training import trainer

        data = trainer.EEGDataModule(prepared)
        module = trainer.build_module(config, network, data).eval()
        module.training_step(
            data.train_dataloader().gather(torch.arange(min(len(prepared.train.y), 4)))
        )
        with trainer.contained(), tempfile.TemporaryDirectory() as scratch:
            module.trainer = trainer.build_trainer(
                config.trainer, Path(scratch), [], [], alone=True
            )
            module.configure_optimizers()
