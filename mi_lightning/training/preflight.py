"""This module finds mistakes in a config before any training starts.

It builds every class that the config names, and tries the user's Python classes on a few trials.
"""

import sys
import tempfile
import traceback
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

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
from mi_lightning.errors import UserError, format_list
from mi_lightning.models.estimator import build_estimator, fit_estimator, fixed_seeds
from mi_lightning.training.prepared import prepare_fold
from mi_lightning.training.rebuilding import check_can_be_saved_and_rebuilt
from mi_lightning.training.starting_point import channel_conversion_notes

if TYPE_CHECKING:
    from mi_lightning.models.network import Network

_TRIALS_PER_CLASS = 10  # A user's estimator is first tried on this many trials of each class.
_TEST_BATCH_SIZE = 4


def dry_run(config: Config, trials: Trials, folds: list[Fold]) -> list[str]:
    """Build the models and other Python objects in the config, and test them without training.

    Args:
        config: The run's settings.
        trials: All of the run's trials.
        folds: The run's folds.

    Returns:
        Notes for the user, such as on settings that have no effect on the chosen model.

    Raises:
        UserError: A class cannot be built, or one of the user's Python classes fails.
    """
    notes = channel_conversion_notes(config, trials)
    if not len(folds[0].train):  # A pre-trained decoder is used without more training.
        return notes
    shape, ch_names = _model_input(config, trials)  # `shape` is a dict: n_chans, n_times, ...
    _check_steps_declare_use_of_test_signal(config, trials)
    has_pretrained_weights = False
    with _preserving_torch_seed(config):
        for model in members(config.model):  # one model, or each model of an ensemble
            is_classical_model = registry_of(model) is CLASSICAL  # such as CSP with LDA
            if is_classical_model:  # Building it checks its arguments.
                CLASSICAL.build(*class_and_arguments(model), sfreq=trials.sfreq)
            if not is_network(model):
                continue
            network = models.create(**model, **shape, ch_names=ch_names)
            # A network's `recipe` is the name and the arguments that a saved decoder would store.
            name_and_arguments = network.recipe or model
            check_can_be_saved_and_rebuilt(network, name_and_arguments | shape)
            has_pretrained_weights = has_pretrained_weights or bool(network.pretrained_names)
            notes += network.notes
            notes += _augmentation_notes(config, shape, ch_names, trials.classes)
            _check_objectives(config, shape, network, trials, folds)
            notes += _attention_notes(config, model["name"], network)
        if config.has_network and config.optim.body_lr_scale != 1 and not has_pretrained_weights:
            notes.append(
                "optim.body_lr_scale has no effect without model.pretrained. It only scales the "
                "learning rate of pre-trained weights, so you can remove it."
            )
        try:
            _try_user_classes(config, trials, folds[0])
            notes += _try_estimators(config, trials, folds[0])
        except UserError:
            raise
        except Exception as error:
            frame = _last_user_frame(error)
            raise UserError(
                f"Your own code failed in a test before training, in {frame.filename}, line "
                f"{frame.lineno}: {type(error).__name__}: {error}"
            ) from error
    return list(dict.fromkeys(notes))


def _model_input(config: Config, trials: Trials) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Return the input sizes and channel names for a model, without fitting the preprocessing."""
    # A preprocessing step may convert the recorded channels to another set of electrodes.
    channels = tuple(config.preprocess.channels_after_conversion or trials.channels)
    shape: dict[str, Any] = {
        "n_chans": len(channels),
        "n_times": trials.x.shape[-1],
        "n_outputs": len(trials.classes),
        "sfreq": trials.sfreq,
    }
    steps_on_trials = config.preprocess.steps_after_cutting  # after the signal is cut into trials
    # Leave out the conversion, which is handled above. It is the step with a `channels` key.
    settings = [step for step in steps_on_trials if not step.get("channels")]
    steps = build_steps(settings, trials.sfreq, channels)
    # A step such as CSP replaces the electrodes with mixtures of them, which have no names.
    if any(step.replaces_channels for step in steps):
        channels = tuple(f"component {row + 1}" for row in range(len(channels)))
    return shape, channels


def _augmentation_notes(
    config: Config, shape: dict[str, Any], ch_names: tuple[str, ...], classes: tuple[str, ...]
) -> list[str]:
    """Build the augmentations, and return a note for each one that has no effect on this data."""
    augmentations = AUGMENTATIONS.build_all(
        config.augment, **shape, ch_names=ch_names, class_names=classes
    )
    notes = []
    # An augmentation with a `draw` method creates whole batches. Only the first of them is used.
    batch_builders = [name for name, one in augmentations.items() if hasattr(one, "draw")]
    for unused in batch_builders[1:]:
        used = batch_builders[0]
        notes.append(
            f"The augmentation '{unused}' has no effect. It would choose the trials of each "
            f"training batch, but the augmentation '{used}' already does so, and only one "
            "augmentation can. Remove one of the two from the setting augment."
        )
    for name, augmentation in augmentations.items():
        reason = getattr(augmentation, "no_effect_reason", None)
        if reason:
            notes.append(
                f"The augmentation {name} has no effect, since {reason}. Training continues "
                "without it."
            )
    return notes


def _check_objectives(
    config: Config, shape: dict[str, Any], network: "Network", trials: Trials, folds: list[Fold]
) -> None:
    """Build the objectives (extra losses) and set them up for every fold, to find errors early."""
    import torch

    objectives = OBJECTIVES.build_all(config.objective, **shape, n_features=network.n_features)
    no_unlabelled_trials = torch.empty(0)
    for objective in objectives.values():
        for fold in folds:
            objective.setup(trials.table.iloc[fold.train], no_unlabelled_trials)


def _attention_notes(config: Config, model_name: str, network: "Network") -> list[str]:
    """Return a note for each setting that acts on attention, if the network has no attention."""
    if network.attention_parameters():
        return []
    keys = [
        f"objective.{name}.attention"
        for name, values in config.objective.items()
        if values.get("attention")
    ]
    if config.optim.attention_grad_scale != 1:
        keys.append("optim.attention_grad_scale")
    return [
        f"With its current settings, the model {model_name} has no attention layers, so {key} has "
        f"no effect. You can remove {key}."
        for key in keys
    ]


def _last_user_frame(error: Exception) -> traceback.FrameSummary:
    """Return the innermost traceback frame that is in the user's own files.

    If the traceback has no such frame, its innermost frame is returned.
    """
    frames = traceback.extract_tb(error.__traceback__)
    for frame in reversed(frames):
        if {"mi_lightning", "site-packages"}.isdisjoint(Path(frame.filename).parts):
            return frame
    return frames[-1]


def _preserving_torch_seed(config: Config) -> AbstractContextManager[None]:
    """Return a context manager that restores torch's random state at its end.

    If the config has no network and torch is not imported yet, the context manager does nothing.
    """
    if not config.has_network and "torch" not in sys.modules:
        return nullcontext()
    import torch

    return torch.random.fork_rng(devices=[])


def _check_steps_declare_use_of_test_signal(config: Config, trials: Trials) -> None:
    """Refuse a user's preprocessing step that sets `self.transductive` only in its constructor.

    A transductive step uses the signal of all test trials, which a live decoder cannot do. Reports
    therefore show the word "transductive" beside the scores. They read it from the step's arguments
    in the config. A class attribute `transductive = True` is copied into those arguments, but a
    value that only the constructor sets is not.
    """
    for name, arguments in map(class_and_arguments, config.preprocess.steps):
        if is_import_path(name) and "transductive" not in arguments:
            step = STEPS.build(name, arguments, sfreq=trials.sfreq, ch_names=trials.channels)
            if step.transductive:
                raise UserError(
                    f"The preprocessing step {name} is transductive (it uses the signal of all "
                    "test trials), but only its constructor sets self.transductive. Reports do not "
                    "run the constructor, so they would not mark the scores as transductive. Add "
                    "the class attribute transductive = True, or give the constructor an argument "
                    "named transductive."
                )


def _estimators(config: Config) -> list[Model]:
    """Return the user's scikit-learn estimators in the config's model, or in its ensemble.

    An estimator is listed once, even if `model.repeats` makes the ensemble train it several times.
    """
    parts = config.model["members"] if config.model["name"] == "ensemble" else [config.model]
    return [model for model in parts if registry_of(model) is ESTIMATORS]


def _try_estimators(config: Config, trials: Trials, fold: Fold) -> list[str]:
    """Test each of the user's scikit-learn estimators on a few trials, and return any notes."""
    if not _estimators(config):
        return []
    fold_without_test_trials = fold.without_test()
    prepared = prepare_fold(config, trials, fold_without_test_trials)
    x, y, arguments = prepared.train.x, prepared.train.y, prepared.estimator_arguments
    rows_by_class = [np.flatnonzero(y == label)[:_TRIALS_PER_CLASS] for label in np.unique(y)]
    few_rows = np.sort(np.concatenate(rows_by_class))
    is_repeated = len(config.seeds) > 1 or config.model.get("repeats", 1) != 1
    notes = []
    for model in _estimators(config):
        try:
            fitted = fit_estimator(model, x[few_rows], y[few_rows], arguments, seed=0)
        except UserError:  # The estimator may only need more trials.
            fitted = fit_estimator(model, x, y, arguments, seed=0)
        notes += fitted.notes()
        fixed = fixed_seeds(build_estimator(model, arguments))
        if fixed and is_repeated:
            notes.append(
                f"{model['name']} fixes {format_list(fixed)} at a constant value. That part of the "
                "estimator therefore uses the same random numbers for every seed and repeat. Set "
                f"{format_list(fixed)} to None, so that each fit can supply its own seed."
            )
    return notes


def _try_user_classes(config: Config, trials: Trials, fold: Fold) -> None:
    """Preprocess one fold and run one training step, if the config uses the user's Python classes.

    This check also builds Lightning's Trainer and the optimiser, to find errors in their settings.
    So it also runs if the config has extra Trainer settings, `optim.optimizer` or
    `optim.scheduler`.
    """
    all_models = members(config.model)  # one model, or each model of an ensemble
    network = next(filter(is_network, all_models), None)
    # The caller tests the network and the scikit-learn estimators, so they alone are no reason to
    # run this check.
    tested_elsewhere = [model["name"] for model in (network, *_estimators(config)) if model]
    python_class_names = config.classes  # A user's class is named by its import path.
    has_user_classes = any(
        is_import_path(name) for name in python_class_names if name not in tested_elsewhere
    )
    extra_trainer_settings = config.trainer.model_extra  # pydantic's name for undeclared keys
    has_extra_settings = network and (
        extra_trainer_settings or config.optim.optimizer or config.optim.scheduler
    )
    if not has_user_classes and not has_extra_settings:
        return
    fold_without_test_trials = fold.without_test()
    prepared = prepare_fold(config, trials, fold_without_test_trials)
    if not network:
        return
    import torch

    from mi_lightning.training import trainer

    data = trainer.EEGDataModule(prepared)
    module = trainer.build_module(config, network, data).eval()
    rows = torch.arange(min(len(prepared.train.y), _TEST_BATCH_SIZE))
    module.training_step(data.train_dataloader().gather(rows))
    with trainer.isolated_lightning(), tempfile.TemporaryDirectory() as scratch:
        settings = config.trainer
        if config.launcher.name == "slurm":  # The submitting machine may have no GPU.
            settings = settings.model_copy(update={"accelerator": "cpu"})
        module.trainer = trainer.build_trainer(
            settings, Path(scratch), callbacks=[], plugins=[], single_process=True
        )
        module.configure_optimizers()
