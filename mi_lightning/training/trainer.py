"""Runs Lightning's Trainer on one network, as a quiet part of a larger job."""

import logging
import os
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.fabric.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import (
    LambdaCallback,
    ModelCheckpoint,
    ModelPruning,
    ModelSummary,
    ProgressBar,
    StochasticWeightAveraging,
)
from lightning.pytorch.plugins import Precision
from lightning.pytorch.strategies import DDPStrategy

from mi_lightning.config import training as schema
from mi_lightning.config.model import Model
from mi_lightning.config.objects import as_object_list, instantiate
from mi_lightning.config.schema import Config
from mi_lightning.decoding.predictors import Ensemble, FittedNetwork, Predictor
from mi_lightning.errors import UserError
from mi_lightning.models.batch_norm import synchronise
from mi_lightning.models.fast.switch import using_layers
from mi_lightning.runs.fold_folder import OnEpoch
from mi_lightning.training import ranks
from mi_lightning.training.checkpoints import CheckpointFile, read_checkpoint
from mi_lightning.training.compiling import CompiledPass
from mi_lightning.training.datamodule import EEGDataModule
from mi_lightning.training.failure_to_learn import stall_notes
from mi_lightning.training.fit_callback import Steering
from mi_lightning.training.hyperparameters import settings_of
from mi_lightning.training.module import EEGModule
from mi_lightning.training.prepared import PreparedFold
from mi_lightning.training.rebuilding import check_rebuilt

# What Lightning says of our own way of running it. Its other warnings reach the user.
_EXPECTED_WARNINGS = (
    "available but not used",  # a GPU, where the CPU was asked for
    "`srun` command is available",
    "Total length of .* is zero",  # a fold with no validation trials
    "`validation_step` but have no `val_dataloader`",
    "smaller than the logging interval",
    "Checkpoint directory .* exists and is not empty",
    "resuming from a checkpoint that ended before the epoch ended",
    "callbacks used to create the checkpoint need to be provided",
    "LeafSpec.* is deprecated",  # Lightning's own use of torch
)


def build_module(config: Config, model: Model, data: EEGDataModule) -> EEGModule:
    settings = data.shape | settings_of(config.optim)
    module = EEGModule(model, ch_names=data.ch_names, objectives=config.objective, **settings)
    module.meet(data)
    return module


def fit_network(
    config: Config,
    model: Model,
    prepared: PreparedFold,
    seed: int,
    folder: Path | None = None,
    start: FittedNetwork | None = None,
    on_epoch: OnEpoch | None = None,
    name: str = "",
) -> Predictor:
    """With a `folder`, progress is saved there, and taken up again if some is found.

    `name` is what notes call a member of an ensemble.
    """
    with torch.random.fork_rng(devices=[]), using_layers(config.layers):
        torch.manual_seed(seed)
        data = EEGDataModule(prepared)
        module = build_module(config, model, data)
        arguments = module.hparams["model"] | prepared.shape
        if config.compile:
            module.training_pass = CompiledPass()
        if start:
            module.network.load_state_dict(start.network.state_dict())
        state = read_checkpoint(folder, module)
        steering = Steering(
            module, config.optim, config.trainer.max_epochs, seed, folder, state, on_epoch
        )
        if not steering.is_over:
            _run(_trainer_settings(config), data, steering, CheckpointFile(folder, state))
            check_rebuilt(module.network, arguments)
        prepared.train.notes += stall_notes({name: module.history}, data.class_counts, config.optim)
        vars(data).clear()  # the Trainer's cycles would keep a fold in memory into the next one
    kept: list[Predictor] = [FittedNetwork.build(arguments, w) for w in steering.kept]
    return Ensemble(kept, np.full(len(kept), 1 / len(kept))) if len(kept) > 1 else kept[0]


def _trainer_settings(config: Config) -> schema.Trainer:
    """Lightning must know `optim.min_epochs`, or a user's callback could stop the fit earlier."""
    if not config.optim.min_epochs:
        return config.trainer
    least = max(config.optim.min_epochs, getattr(config.trainer, "min_epochs", None) or 0)
    return config.trainer.model_copy(update={"min_epochs": least})


def _run(
    config: schema.Trainer, data: EEGDataModule, steering: Steering, file: CheckpointFile
) -> None:
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore_signals(*_: object) -> None:
        """What a signal means is for the launcher to say: under Slurm, it can mean 'requeue'."""
        for number, handler in handlers.items():
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(number, handler)

    def begin(trainer: Trainer, _: object) -> None:
        restore_signals()
        trainer.fit_loop.epoch_loop.max_steps = max_steps

    if config.sync_batchnorm and ranks.world_size() > 1:
        synchronise(steering.module.network)
    with contained(), tempfile.TemporaryDirectory() as scratch:
        own = [steering, LambdaCallback(on_train_start=begin)]
        trainer = build_trainer(config, steering.folder or Path(scratch), own, [file])
        file.upgrade(trainer)
        max_steps = trainer.max_steps
        if file.state:  # with a limit, Lightning would take it that the last epoch was cut short
            trainer.fit_loop.epoch_loop.max_steps = -1
        try:
            trainer.fit(
                steering.module, datamodule=data, ckpt_path=file.path if file.state else None
            )
        except SystemExit as stop:  # Lightning's answer to Ctrl-C, or submitit's to a requeue
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
        except MisconfigurationException as error:
            raise UserError(f"Lightning refuses these trainer settings: {error}") from error
        finally:
            restore_signals()


def build_trainer(
    config: schema.Trainer,
    folder: Path,
    callbacks: list[Any],
    plugins: list[Any],
    alone: bool = False,
) -> Trainer:
    given = config.model_dump(exclude={"devices", "sync_batchnorm"})
    given = {key: instantiate(value, f"trainer.{key}") for key, value in given.items()}
    callbacks = [*as_object_list(given.pop("callbacks", None)), *callbacks]
    for callback in callbacks:
        if isinstance(callback, StochasticWeightAveraging):
            raise UserError(
                "StochasticWeightAveraging's weights would not reach the decoder. Use "
                "optim.average, or Lightning's WeightAveraging."
            )
        if isinstance(callback, ModelPruning):
            raise UserError(
                "ModelPruning replaces a network's weights with masked copies, which a decoder "
                "cannot hold. Leave it out of trainer.callbacks."
            )
        if isinstance(callback, ModelCheckpoint) and not callback.dirpath:
            callback.dirpath = os.path.realpath(folder / "checkpoints")  # and not a logger's
    plugins = [*as_object_list(given.pop("plugins", None)), *plugins]
    if given["precision"] == "32-true" and any(isinstance(p, Precision) for p in plugins):
        del given["precision"]  # only our default, which Lightning would take for a second choice
    strategy, _ = given.pop("strategy", "auto"), given.pop("num_nodes", None)
    given.pop("enable_checkpointing", None)  # a fit always saves its own
    usual: dict[str, Any] = {
        "default_root_dir": folder,
        "logger": False,
        "enable_progress_bar": any(isinstance(c, ProgressBar) for c in callbacks),
        "enable_model_summary": any(isinstance(c, ModelSummary) for c in callbacks),
        "num_sanity_val_steps": 0,
        "inference_mode": False,
        "devices": 1,
    }
    if alone or ranks.world_size() == 1:
        # Left to itself, Lightning would take a Slurm job's tasks for the ranks of one fit.
        plugins.append(LightningEnvironment())
    else:  # the launcher has started the ranks, so Lightning must not run the command again
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        usual |= {"devices": local, "num_nodes": ranks.world_size() // local}
        if isinstance(strategy, str):
            strategy = DDPStrategy(find_unused_parameters=strategy.endswith("_true"))
        strategy.cluster_environment = TorchElasticEnvironment()
        usual["strategy"] = strategy
    try:
        return Trainer(**usual | given, callbacks=callbacks, plugins=plugins)
    except (MisconfigurationException, TypeError, ValueError, AttributeError, ImportError) as error:
        raise UserError(f"Lightning refuses these trainer settings: {error}") from error


@contextmanager
def contained() -> Iterator[None]:
    """Lightning's chatter and its global switches stay inside the fit."""
    loggers = [
        logging.getLogger(f"lightning.{name}")
        for name in ("pytorch.utilities.rank_zero", "fabric", "pytorch.accelerators")
    ]
    levels, benchmark = [logger.level for logger in loggers], torch.backends.cudnn.benchmark
    is_deterministic = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            for text in _EXPECTED_WARNINGS:
                warnings.filterwarnings("ignore", f"(?s).*{text}", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        torch.backends.cudnn.benchmark = benchmark
        if torch.are_deterministic_algorithms_enabled() != is_deterministic:
            torch.use_deterministic_algorithms(is_deterministic, warn_only=warn_only)
