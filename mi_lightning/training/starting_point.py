"""Suits a run to the saved decoder or the other data sets that it starts from.

A trained network takes certain channels, at a certain rate, for a certain time. The run's config is
changed to give it those, so the stored config says all that was done.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mi_lightning.config.catalog import SUPPLIED
from mi_lightning.config.completion import complete_model
from mi_lightning.config.model import is_network, members
from mi_lightning.config.preprocess import StepSettings
from mi_lightning.config.registry import LOADED, STEPS, class_and_arguments
from mi_lightning.config.schema import Config
from mi_lightning.config.training import FromDatasets, FromFile
from mi_lightning.data.caps import convert, require_overlap
from mi_lightning.data.names import same_channels
from mi_lightning.data.preprocessing.step import SpatialMap
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import (
    Ensemble,
    FittedNetwork,
    Predictor,
    networks,
    single_models,
)
from mi_lightning.errors import UserError, listing
from mi_lightning.training import other_datasets
from mi_lightning.training.other_datasets import matching_classes, set_name
from mi_lightning.training.transfer import transfer


def has_outside_start(config: Config) -> bool:
    """Whether the run's fits start from something outside its own data."""
    is_used = config.has_network or config.is_uncalibrated
    return is_used and isinstance(config.pretrain, FromFile | FromDatasets)


def match_input_to_start(config: Config, trials: Trials) -> tuple[Config, list[str]]:
    """The config whose trials suit the starting point, and notes on what had to change."""
    own = config.preprocess.cap or trials.channels
    if isinstance(config.pretrain, FromFile):
        decoder, title = saved_decoder(config), config.pretrain.title
        channels = _stored_cap(decoder) or decoder.channels
        sfreq, n_times = decoder.sfreq, decoder.n_times
        require_overlap(trials.channels, channels, title)
    else:
        sets, title = other_datasets.load_sets(config, trials.sfreq), "pretrain.data"
        channels = config.preprocess.cap or other_datasets.common_channels(own, sets)
        sfreq, n_times = trials.sfreq, min(one.x.shape[-1] for one in sets)
    data: dict[str, Any] = {}
    preprocess, notes, seconds = config.preprocess, [], n_times / sfreq
    if not same_channels(channels, own):
        preprocess = preprocess.with_cap(channels)
    if sfreq != trials.sfreq:
        data["resample"] = sfreq
        notes.append(f"The data is resampled from {trials.sfreq:g} to {sfreq:g} Hz, for {title}.")
    own_seconds = trials.x.shape[-1] / trials.sfreq
    if own_seconds > seconds:
        data |= {"window": seconds} if config.data.window else {"tmax": trials.tmin + seconds}
        if not config.data.window and trials.tmin + own_seconds > 0:
            data["imagery_end"] = config.data.imagery_end or trials.tmin + own_seconds
        notes.append(f"Trials are cut from {own_seconds:g} to {seconds:g} s long, for {title}.")
    changes = {"data": config.data.model_copy(update=data), "preprocess": preprocess}
    return config.model_copy(update=changes), notes


def check_start(config: Config, trials: Trials) -> list[str]:
    """Check a config that `match_input_to_start` has given. Gives notes on what carries over."""
    if isinstance(config.pretrain, FromDatasets):
        return _check_datasets(config, trials)
    assert isinstance(config.pretrain, FromFile)
    decoder, title, renewed = saved_decoder(config), config.pretrain.title, []
    knows_classes = matching_classes(trials.classes, decoder.classes) is not None
    classes = trials.classes if knows_classes else decoder.classes  # a new head has its own note
    for member, model in enumerate(members(config.model)):
        if is_network(model):
            trained = saved_network(config, decoder, member)
            if transfer(trained, decoder.classes, classes, trials.x.shape[-1]).renewed:
                renewed.append(model["name"])
    notes = _preprocessing_notes(config, decoder, title)
    notes += _class_notes(config, trials.classes, decoder.classes, title)
    if config.is_uncalibrated:
        n_members, n_kept = len(single_models(decoder.model)), len(_usable_members(decoder, trials))
        if n_kept < n_members:
            notes.append(
                f"Only {n_kept} of the {n_members} models in {title} can be used as they are. The "
                f"others are left out, since they need {_needs(decoder)}."
            )
    elif renewed:
        notes.append(
            f"Some layers of {listing(renewed)} in {title} are trained anew, since they need "
            f"{_needs(decoder)}."
        )
    if decoder.tmin != trials.tmin:
        notes.append(
            f"{_capital(title)} was trained on trials from {decoder.tmin:g} s after the cue, but "
            f"this run has data.tmin={trials.tmin:g}."
        )
    return notes


def cap_notes(config: Config, trials: Trials) -> list[str]:
    """How the data's channels become those of the config's `cap` step, if it has one."""
    if not (cap := config.preprocess.cap):
        return []
    how = convert(trials.channels, tuple(cap)).describe()
    return [f"To convert the data's {len(trials.channels)} channels, the run {how}."]


def saved_decoder(config: Config) -> Decoder:
    """The decoder that `pretrain=decoder` or `pretrain=starter` starts from."""
    assert isinstance(config.pretrain, FromFile)
    # Naming one's own classes in the config is consent to import them, but no other.
    return Decoder.load(config.pretrain.path, trust_code=config.classes)


def saved_network(config: Config, decoder: Decoder, member: int) -> FittedNetwork:
    """The decoder's network for this member of the run's model."""
    assert isinstance(config.pretrain, FromFile)
    model = members(config.model)[member]
    # A decoder lists the arguments that its release had, or that were set.
    alike = [
        n for n in networks(decoder.model) if complete_model(_without_shape(n.arguments)) == model
    ]
    if not alike:
        cure = "Give the same model and model arguments as in its run's config.yaml."
        if config.pretrain.name == "starter":
            cure = "Use experiment=imagery, and leave the model as it is."
        held = listing(dict.fromkeys(n.arguments["name"] for n in networks(decoder.model)))
        raise UserError(
            f"{_capital(config.pretrain.title)} holds {held or 'no network'}, which is not this "
            f"model. {cure}"
        )
    return alike[member % len(alike)]


def as_it_is(decoder: Decoder, config: Config, trials: Trials) -> Decoder:
    """A decoder that has seen none of these trials, made to take their channels and classes."""
    steps = decoder.steps[1:] if _stored_cap(decoder) else decoder.steps
    if cap := config.preprocess.cap:
        steps = [SpatialMap(convert(trials.channels, tuple(cap)).matrix), *steps]
    weights, kept = zip(*_usable_members(decoder, trials), strict=True)
    model = Ensemble(list(kept), np.divide(weights, sum(weights))) if kept[1:] else kept[0]
    return replace(decoder, steps=steps, model=model)


def _usable_members(decoder: Decoder, trials: Trials) -> list[tuple[float, Predictor]]:
    """Each model that needs no training for these trials, with its weight."""
    n_times, usable = trials.x.shape[-1], list[tuple[float, Predictor]]()
    in_order = matching_classes(trials.classes, decoder.classes) == [*range(len(decoder.classes))]
    for weight, model in single_models(decoder.model):
        if isinstance(model, FittedNetwork):
            network, renewed = transfer(model, decoder.classes, trials.classes, n_times)
            usable += [] if renewed else [(weight, network)]
        elif in_order and n_times == decoder.n_times:
            usable.append((weight, model))
    if not usable:
        raise UserError(
            "With protocol.calibration_trials=0 the starting decoder is used as it is, and needs "
            f"{_needs(decoder)}. Change data.tmax or data.events, or calibrate on some trials."
        )
    return usable


def _needs(decoder: Decoder) -> str:
    return f"trials of {decoder.seconds:g} s, of the classes {listing(decoder.classes)}"


def _check_datasets(config: Config, trials: Trials) -> list[str]:
    sets, notes = other_datasets.load_sets(config, trials.sfreq), []
    pool = other_datasets.load_pool(config, trials)
    for number, one in enumerate(sets):
        notes += [f"In {set_name(number)}: {note}" for note in one.notes]
        conversion = convert(one.channels, pool.channels)
        if len(one.channels) != len(pool.channels) or len(conversion.shared) < len(pool.channels):
            notes.append(f"From {set_name(number)}, pre-training {conversion.describe()}.")
    if n_left_out := sum(len(one.y) for one in sets) - len(pool.y):
        notes.append(f"Pre-training leaves out {n_left_out} trials of classes that this run lacks.")
    return notes + _class_notes(config, trials.classes, pool.classes, "pretrain.data")


def _class_notes(config: Config, own: Sequence[str], known: Sequence[str], title: str) -> list[str]:
    rows = matching_classes(own, known)
    if rows is not None:
        pairs = [f"{name} as {known[row]}" for name, row in zip(own, rows, strict=True)]
        return [] if set(own) <= set(known) else [f"{_capital(title)} knows {listing(pairs)}."]
    sentence = f"{_capital(title)} has the classes {listing(known)}, and this run {listing(own)}"
    if config.is_uncalibrated:
        raise UserError(
            f"{sentence}. Other classes need a new head, which protocol.calibration_trials=0 "
            "cannot train. If the classes are the same, give them those names in data.events."
        )
    return [f"{sentence}, so each network gets a new head."]


def _preprocessing_notes(config: Config, decoder: Decoder, title: str) -> list[str]:
    """A network that is fine-tuned on another band must first unlearn its own."""
    theirs, ours = _stored_steps(decoder), config.preprocess.without_cap().steps
    if "preprocess" not in decoder.about:
        ours = config.preprocess.continuous
    # An older decoder lacks the arguments that our steps have gained since.
    theirs = [
        step | STEPS.complete(*class_and_arguments(step), "preprocess")
        if step["name"] in STEPS
        else step
        for step in theirs
    ]
    is_alike = list(map(_either_way, theirs)) == list(map(_either_way, ours))
    adapts_alike = decoder.aligns_sessions == config.preprocess.transductive
    adapts_alike &= decoder.follows_sessions == config.preprocess.adaptive
    if config.is_uncalibrated and not (is_alike and adapts_alike):
        raise UserError(
            f"With protocol.calibration_trials=0 {title} is used as it is, so preprocess must be "
            f"its own, which has {_describe(theirs)}."
        )
    if is_alike:
        return []
    return [
        f"{_capital(title)} was trained on {_describe(theirs)}, but this run fine-tunes it on "
        f"{_describe(ours)}. Use its preprocessing, unless you mean to differ."
    ]


def _either_way(step: dict[str, Any]) -> dict[str, Any]:
    """A filter passes the same band whether or not it is causal."""
    return {key: value for key, value in step.items() if key != "causal"}


def _stored_steps(decoder: Decoder) -> list[StepSettings]:
    """Its steps, less a leading `cap`. Formats 1 and 2 record only those before cutting."""
    steps = list(decoder.about.get("preprocess", decoder.continuous))
    if _stored_cap(decoder):
        del steps[len(decoder.continuous)]
    return steps


def _stored_cap(decoder: Decoder) -> list[str] | None:
    """The channels that a decoder converts its input to, if it started from another cap itself.

    `Preprocess.cap` would import the steps that the file names, which nobody has trusted.
    """
    per_fold = decoder.about.get("preprocess", [])[len(decoder.continuous) :]
    return per_fold[0].get("channels") if per_fold and per_fold[0]["name"] == "cap" else None


def _without_shape(arguments: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in arguments.items() if key not in (*SUPPLIED, LOADED)}


def _describe(steps: list[dict[str, Any]]) -> str:
    described = []
    for name, arguments in map(class_and_arguments, steps):
        values = ", ".join(f"{key}={value}" for key, value in arguments.items())
        described.append(f"{name} ({values})" if values else name)
    return " then ".join(described) or "the signal as recorded"


def _capital(title: str) -> str:
    return title if title.startswith("pretrain.") else title[0].upper() + title[1:]
