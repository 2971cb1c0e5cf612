"""A fit's key: a digest of all that its result depends on, and of nothing else.

A setting is part of the key unless this module leaves it out by name. So a new setting that
nobody thinks of here can cost a needless fit, but never a wrong reuse.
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
from mi_lightning.config.registry import NETWORKS, PRETRAINED, TARGET, class_and_arguments
from mi_lightning.config.schema import Config
from mi_lightning.config.training import FromDatasets, FromFile
from mi_lightning.config.user_code import code_of
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.decoder import find_decoder_file
from mi_lightning.experiment.fits.fit import Fit
from mi_lightning.experiment.launchers import torchrun
from mi_lightning.training.other_datasets import load_pool

# These name, place or report a run, or act only when it is tested.
_NO_EFFECT = (
    *("format_version", "defaults", "name", "run_dir", "reuse", "tracking", "paper", "chosen_by"),
    *("sweep", "launcher", "adapt", "trainer.accelerator", "trainer.default_root_dir"),
)
# The key has what these lead to: the trials, the fit's own seed, and the network it starts from.
_BY_THEIR_RESULT = (
    *("data", "earliest_tmin", "protocol", "seeds", "pretrain.data"),
    *("pretrain.name", "pretrain.epochs", "pretrain.path", "pretrain.calibration_trials"),
)
_NETWORKS_ONLY = ("objective", "augment", "optim", "pretrain", "trainer", "layers", "compile")
# Lightning's callbacks whose only effect is on the weights. Any other may have work of its own.
_PURE_CALLBACKS = (
    *("EarlyStopping", "GradientAccumulationScheduler"),
    *("WeightAveraging", "EMAWeightAveraging"),
)
_LIBRARIES = (
    *("torch", "lightning", "torchmetrics", "numpy", "scipy", "pandas"),
    *("scikit-learn", "mne", "pywavelets"),
)


def key_of(fit: Fit, trials: Trials, device: str) -> str | None:
    """What names `fit` in the store, if it is trained on this kind of `device`.

    It is None where no key could be trusted.
    """
    config = fit.config
    if why_always_trained(config):
        return None
    code = [_own_files()[1], code_of(config.all_classes).digest, _versions()]
    # Round-off depends on the processor and the threads, and each node adds to the batch.
    machine = [platform.machine(), config.launcher.threads]
    if config.has_network:
        machine += [device, torchrun.n_nodes()]
    return _digest([_inputs(fit, trials), code, machine])


def name_of(fit: Fit, trials: Trials) -> str:
    """What names `fit` within one run. It is the key without the code and the device, so that a
    newer release or another machine can resume the run."""
    return _digest(_inputs(fit, trials))[:16]


def _inputs(fit: Fit, trials: Trials) -> dict[str, Any]:
    config, fold, trials = fit.config, fit.fold, fit.own_trials(trials)
    unlabelled = fold.unlabelled if config.uses_unlabelled else fold.unlabelled[:0]
    return {
        "signal": [trials.x.shape[1:], trials.sfreq, trials.channels, trials.classes],
        "has_eog": trials.eog is not None,
        "train": trials.content(fold.train),
        "val": trials.content(fold.val),
        "unlabelled": trials.content(unlabelled, with_labels=False),
        "settings": effective_settings(config),
        "is_uncalibrated": config.is_uncalibrated,
        "seed": fit.seed,
        "starts": [start and _inputs(start, trials) for start in fit.starts(trials)],
        "decoder": _starting_decoder(config),
        "pretrained": _pretrained_weights(config),
        "pool": _pool_without_calibration(config, trials),
    }


def effective_settings(config: Config) -> dict[str, Any]:
    """The part of `config` that a fit's key holds."""
    settings = config.model_dump(mode="json")
    # The steps before these have already acted on the trials.
    settings["preprocess"]["steps"] = config.preprocess.per_fold
    left_out = _NO_EFFECT + _BY_THEIR_RESULT + (() if config.has_network else _NETWORKS_ONLY)
    for key in left_out:
        group, _, name = key.rpartition(".")
        holder = settings.get(group) if group else settings
        if holder:
            holder.pop(name, None)
    # Lightning does not care for the order of its arguments. Other orders can matter.
    if "trainer" in settings:
        settings["trainer"] = sorted(settings["trainer"].items())
    return settings


def why_always_trained(config: Config) -> str | None:
    """Why the store must not answer for this config's fits, if it must not."""
    if _own_code_has_changed():
        return "mi-lightning's files have changed since it was imported"
    unknown = [name for name in config.all_classes if not code_of([name]).is_known]
    if unknown:
        return f"{unknown[0]} uses code that is in no file, as a notebook's is, or an opaque object"
    if not config.has_network:
        return None
    if None in _pretrained_weights(config):
        return "the weights on a hub can change. Name a folder in model.pretrained to reuse fits"
    trainer = config.trainer.model_extra or {}
    for callback in as_object_list(trainer.get("callbacks")):
        path = str(callback.get(TARGET) if isinstance(callback, dict) else callback)
        if not (path.startswith("lightning.") and path.rpartition(".")[2] in _PURE_CALLBACKS):
            return f"the callback {path} has to run"
    for key in ("logger", "profiler"):
        if trainer.get(key):
            return f"trainer.{key} has to run"
    return "trainer.max_time depends on the clock" if trainer.get("max_time") else None


def _starting_decoder(config: Config) -> str | None:
    if not (config.has_network and isinstance(config.pretrain, FromFile)):
        return None
    return hashlib.sha256(find_decoder_file(config.pretrain.path).read_bytes()).hexdigest()


def _pretrained_weights(config: Config) -> list[str | None]:
    """A digest of the folder that each `model.pretrained` names. It is None for a hub's model."""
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


def _pool_without_calibration(config: Config, trials: Trials) -> str | None:
    """Such a fit has no trials of its own, and its classical members learn from the other sets."""
    if not (config.is_uncalibrated and isinstance(config.pretrain, FromDatasets)):
        return None
    pool = load_pool(config, trials)
    return pool.content(np.arange(len(pool.y)))


def _own_code_has_changed() -> bool:
    """After an edit or an upgrade, a process that is still alive may run either version."""
    for file in _own_files()[0]:
        try:
            # A time in the future comes from another machine's clock, and not from an edit.
            if mi_lightning._IMPORTED_AT < file.stat().st_mtime <= time.time():
                return True
        except OSError:
            return True
    return False


@cache
def _own_files() -> tuple[list[Path], str]:
    """All our code, but for the commands and the reports, which no fit uses."""
    root = Path(mi_lightning.__file__).parent
    files = sorted(root.rglob("*.py"))
    files = [file for file in files if file.relative_to(root).parts[0] not in ("cli", "analysis")]
    return files, hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@cache
def _versions() -> list[str]:
    return [platform.python_version(), *map(version, _LIBRARIES)]


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]
