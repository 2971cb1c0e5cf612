"""Computes the cache key of a trained model: a hash of everything that its training depends on.

Every setting is part of the key unless this module leaves it out by name. A new setting that is
forgotten here can therefore cause a needless training, but never a wrong reuse.
"""

import hashlib
import json
import platform
import time
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import mi_lightning
from mi_lightning.config.model import is_network, members
from mi_lightning.config.objects import as_object_list
from mi_lightning.config.registry import IMPORT_PATH_KEY, NETWORKS, PRETRAINED, class_and_arguments
from mi_lightning.config.schema import Config
from mi_lightning.config.training import FromDatasets, FromSavedDecoder
from mi_lightning.config.user_code import code_digests
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.decoder import find_decoder_file
from mi_lightning.experiment.fits.fit import FitSpec
from mi_lightning.experiment.launchers import torchrun
from mi_lightning.training.other_datasets import load_pretraining_pool

# These settings say how a run is named, where it runs or how it is reported, or they act only at
# test time.
_NO_EFFECT = (
    *("format_version", "defaults", "name", "run_dir", "reuse", "tracking", "paper", "chosen_by"),
    *("sweep", "launcher", "adapt", "trainer.accelerator", "trainer.default_root_dir"),
)
# The key holds the effects of these settings: the trials, the fit's seed and its starting network.
_COVERED_INDIRECTLY = (
    *("data", "earliest_tmin", "protocol", "seeds", "pretrain.data"),
    *("pretrain.name", "pretrain.epochs", "pretrain.path", "pretrain.calibration_trials"),
)
_NETWORKS_ONLY = ("objective", "augment", "optim", "pretrain", "trainer", "layers", "compile")
# These Lightning callbacks affect only the weights. Any other callback may have side effects, such
# as writing a file, which a reused fit would skip.
_WEIGHT_ONLY_CALLBACKS = (
    *("EarlyStopping", "GradientAccumulationScheduler"),
    *("WeightAveraging", "EMAWeightAveraging"),
)
_LIBRARIES = (
    *("torch", "lightning", "torchmetrics", "numpy", "scipy", "pandas"),
    *("scikit-learn", "mne", "pywavelets"),
)


def store_key(spec: FitSpec, trials: Trials, device: str) -> str | None:
    """Return the key that identifies one training in the cache of trained models.

    The key is a digest of everything that affects the result: data, settings, seed, code and
    machine.

    Args:
        spec: The settings, fold and seed of the training.
        trials: The run's trials.
        device: The kind of device that trains it: cpu, cuda or mps.

    Returns:
        32 hexadecimal digits, or None if the model must not be reused (see `reason_not_reusable`).
    """
    config = spec.config
    if reason_not_reusable(config):
        return None
    _, package_digest = _package_files_and_digest()
    code = [package_digest, code_digests(config.all_classes).digest, _versions()]
    # Rounding errors depend on the processor and on the number of threads.
    machine = [platform.machine(), config.launcher.threads]
    if config.has_network:
        # If several machines (nodes) train one network together, the total batch is larger.
        machine += [device, torchrun.n_nodes()]
    return _digest([_describe_inputs(spec, trials), code, machine])


def fit_folder_name(spec: FitSpec, trials: Trials) -> str:
    """Return the folder name for one training, inside a run's `fits/` folder.

    The name is a digest of the training's data, settings and seed. Unlike the cache key
    (`store_key`), the name does not depend on the code or the device, so a newer release or another
    machine can resume the run.

    Args:
        spec: The settings, fold and seed of the training.
        trials: The run's trials.
    """
    return _digest(_describe_inputs(spec, trials))[:16]


def _describe_inputs(spec: FitSpec, run_trials: Trials) -> dict[str, Any]:
    """Describe the data, settings, seed and starting weights of one training as JSON values."""
    config, fold = spec.config, spec.fold
    trials = spec.source_trials(run_trials)  # A pre-training may read other data sets.
    no_rows = fold.unlabelled[:0]
    unlabelled_rows = fold.unlabelled if config.uses_unlabelled else no_rows
    pretraining_inputs = [
        None if pretraining is None else _describe_inputs(pretraining, trials)
        for pretraining in spec.pretrainings(trials)
    ]
    # An "uncalibrated" model is trained without any trial of the tested subject.
    is_uncalibrated = config.has_zero_calibration_trials
    return {
        "signal": [trials.x.shape[1:], trials.sfreq, trials.channels, trials.classes],
        "has_eog": trials.eog is not None,
        "train": trials.content_digest(fold.train),
        "val": trials.content_digest(fold.val),
        "unlabelled": trials.content_digest(unlabelled_rows, with_labels=False),
        "settings": effective_settings(config),
        "is_uncalibrated": is_uncalibrated,
        "seed": spec.seed,
        # The next three keys cover the three sources of starting weights: a pre-training, a saved
        # decoder, and `model.pretrained`.
        "starts": pretraining_inputs,
        "decoder": _starting_decoder_digest(config),
        "pretrained": _pretrained_weight_digests(config),
        # An uncalibrated model may be fitted on a pool of other data sets, and not on `fold.train`.
        "pool": _other_data_digest(config, trials),
    }


def effective_settings(config: Config) -> dict[str, Any]:
    """Return the settings that belong in the cache key of one training, as plain JSON values.

    Settings are omitted if they cannot change the trained model, or if the key already includes
    their effect. For example, `data` is omitted because the key includes the trials themselves.
    """
    settings = config.model_dump(mode="json")
    # Preprocessing that runs before the trials are cut is left out, because its effect is already
    # in the trials.
    settings["preprocess"]["steps"] = config.preprocess.steps_after_cutting
    left_out: tuple[str, ...] = _NO_EFFECT + _COVERED_INDIRECTLY
    if not config.has_network:
        left_out += _NETWORKS_ONLY
    for key in left_out:
        group, _, name = key.rpartition(".")
        section = settings.get(group) if group else settings
        if section:
            section.pop(name, None)
    # The order of the Trainer's arguments has no effect. In other sections the order can matter.
    if "trainer" in settings:
        settings["trainer"] = sorted(settings["trainer"].items())
    return settings


def reason_not_reusable(config: Config) -> str | None:
    """Return why this config's models must always be trained, or None if a cached one will do.

    The reason is a clause that follows "because" in a note to the user.
    """
    if _package_code_has_changed():
        return "mi-lightning's files have changed since this Python process loaded them"
    unknown = [name for name in config.all_classes if not code_digests([name]).is_code_readable]
    if unknown:
        return (
            f"edits to the code of {unknown[0]} could not be detected. Either some of that code is "
            "in no file (as in a notebook), or it uses an object whose contents cannot be read"
        )
    if not config.has_network:
        return None
    if None in _pretrained_weight_digests(config):
        return (
            "the pretrained weights on a model hub may change between runs. To use the cache, "
            "download the weights and set model.pretrained to their folder"
        )
    trainer = config.trainer.model_extra or {}
    for callback in as_object_list(trainer.get("callbacks")):
        path = str(callback.get(IMPORT_PATH_KEY) if isinstance(callback, dict) else callback)
        class_name = path.rpartition(".")[2]
        if not (path.startswith("lightning.") and class_name in _WEIGHT_ONLY_CALLBACKS):
            return f"the callback {path} has to run, and it runs only during a real training"
    for key in ("logger", "profiler"):
        if trainer.get(key):
            return f"trainer.{key} has to run, and it runs only during a real training"
    if trainer.get("max_time"):
        return "trainer.max_time makes the result depend on the machine's speed"
    return None


def _starting_decoder_digest(config: Config) -> str | None:
    """Return a digest of the saved decoder that training starts from, if there is one."""
    if not (config.has_network and isinstance(config.pretrain, FromSavedDecoder)):
        return None
    return hashlib.sha256(find_decoder_file(config.pretrain.path).read_bytes()).hexdigest()


def _pretrained_weight_digests(config: Config) -> list[str | None]:
    """Return a digest of the weights in `model.pretrained`, for each network that loads some.

    The entry is None if the weights are on a model hub, and not in a local folder.
    """
    networks = [model for model in members(config.model) if is_network(model)]
    sources = [
        model[PRETRAINED]
        for model in networks
        if NETWORKS.loads_weights(*class_and_arguments(model))
    ]
    if not sources:
        return []
    from mi_lightning.models.pretrained import folder_digest

    return [folder_digest(source) for source in sources]


def _other_data_digest(config: Config, trials: Trials) -> str | None:
    """Return a hash of the data sets in `pretrain.data`, if a model is fitted on them alone.

    That happens with `protocol.calibration_trials=0`, where no trial of the tested subject may be
    used for training. In every other case, the result is None.
    """
    if not (config.has_zero_calibration_trials and isinstance(config.pretrain, FromDatasets)):
        return None
    pool = load_pretraining_pool(config, trials)
    return pool.content_digest(np.arange(len(pool.y)))


def _package_code_has_changed() -> bool:
    """Return whether a source file of mi-lightning has changed since the package was imported.

    After an edit or an upgrade, this process may be running either version of the code.
    """
    files, _ = _package_files_and_digest()
    for file in files:
        try:
            # A time in the future comes from another machine's clock, and not from an edit.
            if mi_lightning._IMPORTED_AT < file.stat().st_mtime <= time.time():
                return True
        except OSError:
            return True
    return False


@cache
def _package_files_and_digest() -> tuple[list[Path], str]:
    """Return mi-lightning's source files and their digest.

    The packages `cli` and `analysis` are left out, because training does not use them.
    """
    root = Path(mi_lightning.__file__).parent
    files = sorted(root.rglob("*.py"))
    files = [file for file in files if file.relative_to(root).parts[0] not in ("cli", "analysis")]
    return files, hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@cache
def _versions() -> list[str]:
    return [platform.python_version(), *map(version, _LIBRARIES)]


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]
