"""This module trains one network with Lightning's Trainer.

One command may train many networks. So each training silences Lightning's messages, and restores
the global state that it changes.
"""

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
from mi_lightning.runs.fit_folder import OnEpoch
from mi_lightning.training import ranks
from mi_lightning.training.checkpoints import CheckpointFile, read_checkpoint
from mi_lightning.training.compiling import CompiledPass
from mi_lightning.training.datamodule import EEGDataModule
from mi_lightning.training.failure_to_learn import failure_to_learn_notes
from mi_lightning.training.fit_callback import FitCallback
from mi_lightning.training.hyperparameters import optim_keywords
from mi_lightning.training.module import EEGModule
from mi_lightning.training.prepared import PreparedFold
from mi_lightning.training.rebuilding import check_can_be_saved_and_rebuilt

# These warnings are about how this module runs Lightning, so the user cannot act on them.
# Lightning's other warnings are shown.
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
    """Build the `EEGModule`, the LightningModule that trains one network, and set it up.

    Args:
        config: The run's settings, which supply `optim` and the objectives.
        model: The network's name and arguments.
        data: The fold to train on.
    """
    settings = data.shape | optim_keywords(config.optim)
    module = EEGModule(model, ch_names=data.ch_names, objectives=config.objective, **settings)
    module.setup_from_data(data)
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
    """Train one network on a prepared fold.

    Args:
        config: The run's settings.
        model: The network's name and arguments.
        prepared: The preprocessed fold. If the network fails to learn, `prepared.train` gets a
            note.
        seed: The seed for the initial weights and for every epoch.
        folder: Where progress is saved. The fit resumes from any progress that it finds there.
        start: A trained network whose weights replace the initial ones.
        on_epoch: A function to call with each epoch's row of the history.
        name: The network's name in notes, if it is a member of an ensemble.

    Returns:
        The trained network, or an ensemble if `optim.snapshots` is set. That ensemble contains a
        copy of the network from just before each restart of the learning rate.
    """
    # `config.layers` chooses between torch's own layers and our faster versions of them.
    with torch.random.fork_rng(devices=[]), using_layers(config.layers):
        torch.manual_seed(seed)
        data = EEGDataModule(prepared)
        module = build_module(config, model, data)
        arguments = module.hparams["model"] | prepared.shape
        if config.compile:
            module.training_pass = CompiledPass()  # runs the network through torch.compile
        if start:
            module.network.load_state_dict(start.network.state_dict())
        state = read_checkpoint(folder, module)
        fit_callback = FitCallback(
            module, config.optim, config.trainer.max_epochs, seed, folder, state, on_epoch
        )
        if not fit_callback.is_finished:
            checkpoint_file = CheckpointFile(folder, state)
            _run_trainer(_trainer_settings(config), module, data, fit_callback, checkpoint_file)
            check_can_be_saved_and_rebuilt(module.network, arguments)
        prepared.train.notes += failure_to_learn_notes(
            {name: module.history}, data.class_counts, config.optim
        )
        # Delete all attributes of `data`, to free the trials now. The Trainer's reference cycles
        # would otherwise keep them in memory during the next fold.
        vars(data).clear()
    kept: list[Predictor] = [
        FittedNetwork.build(arguments, weights) for weights in fit_callback.kept
    ]
    if len(kept) == 1:
        return kept[0]
    return Ensemble(kept, np.full(len(kept), 1 / len(kept)))


def _trainer_settings(config: Config) -> schema.Trainer:
    """Return the Trainer's settings, with `min_epochs` raised to at least `optim.min_epochs`.

    Otherwise a user's callback could stop the fit before `optim.min_epochs`.
    """
    if not config.optim.min_epochs:
        return config.trainer
    min_epochs = max(config.optim.min_epochs, getattr(config.trainer, "min_epochs", None) or 0)
    return config.trainer.model_copy(update={"min_epochs": min_epochs})


def _run_trainer(
    config: schema.Trainer,
    module: EEGModule,
    data: EEGDataModule,
    fit_callback: FitCallback,
    checkpoint_file: CheckpointFile,
) -> None:
    """Build a Trainer and train `module` with it, resuming from any checkpoint."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore_signals(*_: object) -> None:
        """Restore the handlers of SIGINT and SIGTERM, which Lightning replaces.

        A Slurm job needs the original handlers to restart itself after an interruption.
        """
        for number, handler in handlers.items():
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(number, handler)

    def restore_signals_and_step_limit(trainer: Trainer, _: object) -> None:
        """Restore the signal handlers and the Trainer's `max_steps`, as training starts.

        `step_limit` is the original `max_steps`. It is set below, once the Trainer is built.
        """
        restore_signals()
        trainer.fit_loop.epoch_loop.max_steps = step_limit

    if config.sync_batchnorm and ranks.world_size() > 1:
        synchronise(module.network)  # Its batch norms now use the statistics of all processes.
    # `isolated_lightning` hides Lightning's routine messages, and restores torch's global flags.
    with isolated_lightning(), tempfile.TemporaryDirectory() as scratch:
        folder = fit_callback.folder or Path(scratch)
        on_start = LambdaCallback(on_train_start=restore_signals_and_step_limit)
        trainer = build_trainer(
            config, folder, callbacks=[fit_callback, on_start], plugins=[checkpoint_file]
        )
        checkpoint_file.convert_old_format(trainer)
        # With a limit on the steps, Lightning assumes that a checkpoint was written in the middle
        # of an epoch. So remove the limit while the checkpoint is read. `on_start` restores it.
        step_limit: int = trainer.max_steps
        if checkpoint_file.state:
            trainer.fit_loop.epoch_loop.max_steps = -1  # no limit
        resume_path = checkpoint_file.path if checkpoint_file.state else None
        try:
            trainer.fit(module, datamodule=data, ckpt_path=resume_path)
        except SystemExit as stop:
            # Lightning turns Ctrl-C into a SystemExit, so turn it back. Any other exit, such as
            # that of a Slurm job which restarts itself, is passed on.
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
    single_process: bool = False,
) -> Trainer:
    """Build a Lightning Trainer from the `trainer` section of a config.

    Args:
        config: The Trainer's settings. Callbacks and other objects in them are built here.
        folder: The default folder for the files of callbacks and loggers.
        callbacks: Callbacks to add after the user's.
        plugins: Plugins to add after the user's.
        single_process: Whether to use one device, even in a distributed (DDP) process.

    Raises:
        UserError: A callback is not supported, or Lightning refuses the settings.
    """
    values = config.model_dump(exclude={"devices", "sync_batchnorm"})
    arguments = {key: instantiate(value, f"trainer.{key}") for key, value in values.items()}
    callbacks = [*as_object_list(arguments.pop("callbacks", None)), *callbacks]
    for callback in callbacks:
        _check_supported(callback)
        if isinstance(callback, ModelCheckpoint) and not callback.dirpath:
            # Lightning would otherwise put the files in a logger's folder.
            callback.dirpath = os.path.realpath(folder / "checkpoints")
    plugins = [*as_object_list(arguments.pop("plugins", None)), *plugins]
    if arguments["precision"] == "32-true" and any(isinstance(p, Precision) for p in plugins):
        # This value is only the default, but Lightning would see a conflict with the plugin.
        del arguments["precision"]
    strategy = arguments.pop("strategy", "auto")
    arguments.pop("num_nodes", None)  # The launcher decides this.
    arguments.pop("enable_checkpointing", None)  # A fit always saves its own checkpoint.
    defaults: dict[str, Any] = {
        "default_root_dir": folder,
        "logger": False,
        "enable_progress_bar": any(isinstance(c, ProgressBar) for c in callbacks),
        "enable_model_summary": any(isinstance(c, ModelSummary) for c in callbacks),
        "num_sanity_val_steps": 0,
        "inference_mode": False,
        "devices": 1,
    }
    if single_process or ranks.world_size() == 1:
        # Without this, Lightning would treat the tasks of a Slurm job as the ranks of one fit.
        plugins.append(LightningEnvironment())
    else:
        defaults |= _ddp_arguments(strategy)
    try:
        return Trainer(**defaults | arguments, callbacks=callbacks, plugins=plugins)
    except (MisconfigurationException, TypeError, ValueError, AttributeError, ImportError) as error:
        raise UserError(f"Lightning refuses these trainer settings: {error}") from error


def _check_supported(callback: Any) -> None:
    """Refuse a callback whose changes to the weights cannot be stored in a decoder."""
    if isinstance(callback, StochasticWeightAveraging):
        raise UserError(
            "StochasticWeightAveraging is not supported, because its averaged weights would not "
            "be saved in the decoder. Remove it from trainer.callbacks, and use optim.average or "
            "Lightning's WeightAveraging."
        )
    if isinstance(callback, ModelPruning):
        raise UserError(
            "ModelPruning replaces a network's weights with masked copies, which cannot be saved "
            "in a decoder. Remove ModelPruning from trainer.callbacks."
        )


def _ddp_arguments(strategy: Any) -> dict[str, Any]:
    """Return the Trainer's arguments for training one network in several processes (DDP).

    All these processes are already running, so Lightning must not start any.
    """
    n_processes_per_node = int(os.environ["LOCAL_WORLD_SIZE"])
    if isinstance(strategy, str):
        # A strategy's name carries this option at its end: "ddp_find_unused_parameters_true".
        find_unused_parameters = strategy.endswith("_true")
        strategy = DDPStrategy(find_unused_parameters=find_unused_parameters)
    # This tells Lightning that the processes exist, so that it does not run the command again.
    strategy.cluster_environment = TorchElasticEnvironment()
    n_nodes = ranks.world_size() // n_processes_per_node
    return {"devices": n_processes_per_node, "num_nodes": n_nodes, "strategy": strategy}


@contextmanager
def isolated_lightning() -> Iterator[None]:
    """Hide Lightning's routine messages in a `with` block, and then restore torch's global flags.

    A Trainer changes the flags for cuDNN's benchmarking and for deterministic algorithms.
    """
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
