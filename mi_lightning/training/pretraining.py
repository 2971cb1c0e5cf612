"""The settings of pre-training and fine-tuning, and a saved decoder as the starting point."""

import shlex
from typing import Any, NamedTuple

import numpy as np
from pydantic import TypeAdapter

from mi_lightning.config.catalog import SUPPLIED
from mi_lightning.config.completion import complete_model
from mi_lightning.config.data import Data
from mi_lightning.config.model import is_network, members
from mi_lightning.config.objects import listed
from mi_lightning.config.registry import STEPS, TARGET, unnamed
from mi_lightning.config.schema import Config
from mi_lightning.config.training import FromDecoder, FromSubjects
from mi_lightning.data.fingerprints import known
from mi_lightning.data.load import load_unchanged
from mi_lightning.data.names import channel_key
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.decoding import storage
from mi_lightning.decoding.decoder import Decoder, locate
from mi_lightning.decoding.predictors import FittedNetwork, networks
from mi_lightning.errors import UserError, listing
from mi_lightning.training.seeds import derive_seed


class Pretraining(NamedTuple):
    """What `fit_decoder` needs to train one member's starting network."""

    config: Config
    fold: Fold
    seed: int


def pretrainings(config: Config, fold: Fold, seed: int) -> list[Pretraining | None]:
    """For each member of the model, its pre-training on the fold's pool, if it has one."""
    pool = Fold(fold.name, fold.pretrain)
    return [
        Pretraining(for_pretraining(config, member), pool, derive_seed(seed, member, 1))
        if isinstance(config.pretrain, FromSubjects) and is_network(model)
        else None
        for member, model in enumerate(members(config.model))
    ]


def for_pretraining(config: Config, member: int) -> Config:
    """One network for a fixed number of epochs: the pool has no validation or unlabelled part."""
    assert isinstance(config.pretrain, FromSubjects)
    optim: dict[str, Any] = {"patience": None, "snapshots": False, "schedule": "cosine"}
    optim["min_epochs"] = None
    if _watches_validation(config.optim.scheduler):
        optim["scheduler"] = None
    trainer: dict[str, Any] = {"max_epochs": config.pretrain.epochs}
    if given := getattr(config.trainer, "callbacks", None):
        trainer["callbacks"] = [spec for spec in listed(given) if not _watches_validation(spec)]
    changes = {
        "model": members(config.model)[member],
        "pretrain": None,
        "protocol": config.protocol.model_copy(update={"calibration_trials": None}),
        "optim": config.optim.model_copy(update=optim),
        "trainer": config.trainer.model_copy(update=trainer),
        "objective": {
            key: values | {"transductive": False} if values.get("transductive") else values
            for key, values in config.objective.items()
        },
    }
    return config.model_copy(update=changes)


def _watches_validation(spec: dict[str, Any] | None) -> bool:
    if not spec:
        return False
    usual = "val/loss" if spec.get(TARGET, "").endswith("ReduceLROnPlateau") else ""
    return str(spec.get("monitor", usual)).startswith(("val/", "train/plain_"))


def for_fine_tuning(config: Config) -> Config:
    if not config.pretrain:
        return config
    scale = config.pretrain.lr_scale
    rates = {"lr": config.optim.lr * scale, "min_lr": config.optim.min_lr * scale}
    return config.model_copy(update={"optim": config.optim.model_copy(update=rates)})


def saved_network(config: Config, trials: Trials, member: int) -> FittedNetwork:
    """The network of the decoder at `pretrain.path`, if this model and data fit it."""
    assert isinstance(config.pretrain, FromDecoder)
    model, path = members(config.model)[member], config.pretrain.path
    # Naming one's own classes in the config is consent to import them, but no other.
    decoder = Decoder.load(path, trust_code=config.classes)
    # A decoder lists the arguments that its release had, or that were set.
    alike = [
        n for n in networks(decoder.model) if complete_model(_without_shape(n.arguments)) == model
    ]
    if not alike:
        raise UserError(
            f"{path} holds a {decoder.about['model']} that is not this model. Give the same model "
            "and model arguments as in its run's config.yaml."
        )
    channels = shlex.quote(f"data.channels=[{','.join(decoder.channels)}]")
    cures = {
        channels: [*map(channel_key, decoder.channels)] == [*map(channel_key, trials.channels)],
        f"data.resample={decoder.sfreq:g}": decoder.sfreq == trials.sfreq,
        f"trials of {decoder.n_times / decoder.sfreq:g} s": decoder.n_times == trials.x.shape[-1],
        f"the classes {', '.join(decoder.classes)} in data.events, in that order": decoder.classes
        == trials.classes,
    }
    if needed := [cure for cure, met in cures.items() if not met]:
        raise UserError(f"To start from {path}, the data needs {' and '.join(needed)}.")
    return alike[member % len(alike)]


def _without_shape(arguments: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in arguments.items() if key not in SUPPLIED}


def learnt(config: Config, trials: Trials, fold: Fold) -> list[dict[str, Any]]:
    """The sessions that a decoder has met, its starting point's included."""
    unlabelled = fold.unlabelled if config.transductive else fold.train
    sessions = _sessions(trials)
    met = sessions[np.concatenate([fold.train, fold.val, fold.pretrain, unlabelled])]
    record: dict[str, Any] = {"digest": trials.digest, "sessions": [*map(str, dict.fromkeys(met))]}
    if trials.fingerprints is not None:
        record["fingerprints"] = np.unique(trials.fingerprints[np.isin(sessions, met)])
    return [*_learnt_before(config), record]


def check_start(config: Config, trials: Trials, folds: list[Fold]) -> list[str]:
    """A saved decoder must fit this run, and must not have met what the run tests.

    Gives a note where that cannot be told.
    """
    for member, model in enumerate(members(config.model)):
        if is_network(model):
            saved_network(config, trials, member)
    tested = np.concatenate([fold.test for fold in folds])
    sessions, notes = _sessions(trials)[tested], _other_input_notes(config, trials)
    for record in _learnt_before(config) if len(tested) else ():
        same_names = record["digest"] == trials.digest or record.get("origin") == _origin(config)
        met = np.isin(sessions, record["sessions"]) & same_names
        if "fingerprints" in record and trials.fingerprints is not None:
            met |= known(trials.fingerprints[tested], record["fingerprints"])
        elif not same_names:
            notes += [
                "The decoder at pretrain.path does not record its trials, and its data is no "
                "longer where it was. If this run tests a copy of them, its score is too high."
            ]
        if met.any():
            raise UserError(
                f"The decoder at pretrain.path was trained on the signal of "
                f"{listing(dict.fromkeys(sessions[met]), 5)}, which this run would test. Choose "
                "other data.subjects or test sessions, or protocol=final."
            )
    return list(dict.fromkeys(notes))


def _other_input_notes(config: Config, trials: Trials) -> list[str]:
    """A network that is fine-tuned on another band or window must first unlearn its own."""
    assert isinstance(config.pretrain, FromDecoder)
    decoder = Decoder.load(config.pretrain.path, trust_code=config.classes)
    theirs, ours = decoder.about.get("preprocess"), config.preprocess.steps
    if theirs is None:  # formats 1 and 2 record only the steps before cutting
        theirs, ours = decoder.continuous, config.preprocess.continuous
    # An older decoder lacks the arguments that our steps have gained since.
    theirs = [
        step | STEPS.complete(*unnamed(step), "preprocess") if step["name"] in STEPS else step
        for step in theirs
    ]
    notes = []
    is_alike = theirs == ours and decoder.aligns_sessions == config.preprocess.transductive
    if config.is_uncalibrated and not is_alike:
        raise UserError(
            "With protocol.calibration_trials=0 the decoder at pretrain.path is used as it is, so "
            f"preprocess must be its own, which has {_describe(theirs)}."
        )
    if theirs != ours:
        notes.append(
            f"The decoder at pretrain.path was trained on {_describe(theirs)}, but this run "
            f"fine-tunes it on {_describe(ours)}. Use its preprocessing, unless you mean to differ."
        )
    if decoder.tmin != trials.tmin:
        notes.append(
            f"The decoder at pretrain.path was trained on trials from {decoder.tmin:g} s after "
            f"the cue, but this run has data.tmin={trials.tmin:g}."
        )
    return notes


def _describe(steps: list[dict[str, Any]]) -> str:
    described = []
    for name, arguments in map(unnamed, steps):
        values = ", ".join(f"{key}={value}" for key, value in arguments.items())
        described.append(f"{name} ({values})" if values else name)
    return " then ".join(described) or "the signal as recorded"


def _learnt_before(config: Config) -> list[dict[str, Any]]:
    if not isinstance(config.pretrain, FromDecoder):
        return []
    about = storage.to_arrays(storage.load("decoder", locate(config.pretrain.path))["about"])
    return [_with_fingerprints(record, about["data"]) for record in about["learnt"]]


def _with_fingerprints(record: dict[str, Any], data: dict[str, Any]) -> dict[str, Any]:
    """A decoder of format 1 has none, but its data may still be at hand. Nothing is downloaded."""
    if "fingerprints" in record or data["source"] in ("moabb", "array"):
        return record
    try:
        config = TypeAdapter(Data).validate_python(data)
        trials = load_unchanged(config, (), record["digest"], "The decoder's data has changed.")
    except ValueError:
        return record
    assert trials.fingerprints is not None
    met = np.isin(_sessions(trials), record["sessions"])
    return record | {"fingerprints": np.unique(trials.fingerprints[met])}


def _origin(config: Config) -> list[Any]:
    """How a decoder of format 1 knows its data, whichever subjects or window are taken."""
    return [getattr(config.data, key, None) for key in ("source", "name", "path", "seed")]


def _sessions(trials: Trials) -> np.ndarray:
    table = trials.table
    return ("subject " + table["subject"] + " session " + table["session"]).to_numpy(str)
