"""This module adapts a config to the saved decoder or pre-training data that training starts from.

That decoder or data is called the starting point. A trained network needs particular channels, a
sampling rate and a trial length. The run's config is changed to produce that input, so the stored
config records everything that was done.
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
from mi_lightning.config.training import FromDatasets, FromSavedDecoder
from mi_lightning.data.caps import cap_conversion, require_overlap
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
from mi_lightning.errors import UserError, format_list
from mi_lightning.training import other_datasets
from mi_lightning.training.other_datasets import matching_classes, set_name
from mi_lightning.training.transfer import transfer


def pretrains_on_other_data(config: Config) -> bool:
    """Return whether training starts from a saved decoder, or pre-trains on other data sets."""
    is_used = config.has_network or config.is_uncalibrated
    return is_used and isinstance(config.pretrain, FromSavedDecoder | FromDatasets)


def match_trials_to_pretraining(config: Config, trials: Trials) -> tuple[Config, list[str]]:
    """Change a config so that its trials match the data that was used for pre-training.

    The run starts from a saved decoder, or pre-trains on other data sets. The changed config
    produces the channels and the sampling rate of that decoder or those data sets. The run's trials
    are also shortened if they are longer than the pre-training's trials.

    Args:
        config: The run's settings. They must name a saved decoder or other data sets to start from
            (see `pretrains_on_other_data`).
        trials: The trials as that config loads them.

    Returns:
        The changed config, and notes on the changes. Load the trials again with the new config.
    """
    own = config.preprocess.cap or trials.channels
    if isinstance(config.pretrain, FromSavedDecoder):
        decoder, title = saved_decoder(config), config.pretrain.title
        channels = _stored_cap(decoder) or decoder.channels
        sfreq, n_times = decoder.sfreq, decoder.n_times
        require_overlap(trials.channels, channels, title)
    else:
        sets, title = other_datasets.load_sets(config, trials.sfreq), "pretrain.data"
        channels = config.preprocess.cap or other_datasets.common_channels(own, sets)
        sfreq, n_times = trials.sfreq, min(dataset.x.shape[-1] for dataset in sets)
    data: dict[str, Any] = {}
    preprocess, notes, seconds = config.preprocess, [], n_times / sfreq
    if not same_channels(channels, own):
        preprocess = preprocess.with_cap(channels)
    if sfreq != trials.sfreq:
        data["resample"] = sfreq
        notes.append(
            f"The data is resampled from {trials.sfreq:g} to {sfreq:g} Hz, to match {title}."
        )
    own_seconds = trials.x.shape[-1] / trials.sfreq
    if own_seconds > seconds:
        data |= {"window": seconds} if config.data.window else {"tmax": trials.tmin + seconds}
        if not config.data.window and trials.tmin + own_seconds > 0:
            data["imagery_end"] = config.data.imagery_end or trials.tmin + own_seconds
        notes.append(
            f"The length of each trial is cut from {own_seconds:g} to {seconds:g} s, to match "
            f"{title}."
        )
    changes = {"data": config.data.model_copy(update=data), "preprocess": preprocess}
    return config.model_copy(update=changes), notes


def check_pretraining_source(config: Config, trials: Trials) -> list[str]:
    """Check that the run can start from its saved decoder or its other data sets.

    Args:
        config: The settings, after `match_trials_to_pretraining` has adapted their channels,
            sampling rate and trial length.
        trials: The trials as that config loads them.

    Returns:
        Notes on layers and models that cannot be reused, and on how this run differs from the saved
        decoder or the data sets.

    Raises:
        UserError: The saved decoder or the data sets do not match the run's model, classes or
            preprocessing.
    """
    if isinstance(config.pretrain, FromDatasets):
        return _check_datasets(config, trials)
    assert isinstance(config.pretrain, FromSavedDecoder)
    decoder, title, reinitialised = saved_decoder(config), config.pretrain.title, []
    knows_classes = matching_classes(trials.classes, decoder.classes) is not None
    # A new head gets a note of its own, so it is not counted among the reinitialised layers.
    classes = trials.classes if knows_classes else decoder.classes
    for member, model in enumerate(members(config.model)):
        if is_network(model):
            trained = saved_network(config, decoder, member)
            if transfer(trained, decoder.classes, classes, trials.x.shape[-1]).reinitialised:
                reinitialised.append(model["name"])
    notes = _preprocessing_notes(config, decoder, title)
    notes += _class_notes(config, trials.classes, decoder.classes, title)
    if config.is_uncalibrated:
        n_members, n_kept = len(single_models(decoder.model)), len(_usable_members(decoder, trials))
        if n_kept < n_members:
            notes.append(
                f"Only {n_kept} of the {n_members} models in {title} can be used without training. "
                f"The other models are omitted, because they need {_describe_input(decoder)}."
            )
    elif reinitialised:
        notes.append(
            f"Some layers of {format_list(reinitialised)} in {title} cannot be reused, because "
            f"they need {_describe_input(decoder)}. These layers start from new weights, and the "
            "other layers keep their trained weights."
        )
    if decoder.tmin != trials.tmin:
        notes.append(
            f"{_capitalise(title)} was trained on trials from {decoder.tmin:g} s after the cue, "
            f"but this run has data.tmin={trials.tmin:g}. Set data.tmin={decoder.tmin:g}, unless "
            "the difference is intended."
        )
    return notes


def cap_notes(config: Config, trials: Trials) -> list[str]:
    """Return a note on how the trials' channels are converted, or [] if they are not.

    The `cap` preprocessing step converts the recorded channels to another set of channels.
    """
    cap = config.preprocess.cap
    if not cap:
        return []
    how = cap_conversion(trials.channels, tuple(cap)).describe()
    return [f"To convert the data's {len(trials.channels)} channels, the run {how}."]


def saved_decoder(config: Config) -> Decoder:
    """Load the saved decoder that training starts from.

    This is the user's file for `pretrain=decoder`, or the decoder that comes with mi-lightning for
    `pretrain=starter`.
    """
    assert isinstance(config.pretrain, FromSavedDecoder)
    # The user's Python classes in the config may be imported. No other classes are trusted.
    return Decoder.load(config.pretrain.path, trust_code=config.classes)


def saved_network(config: Config, decoder: Decoder, member: int) -> FittedNetwork:
    """Return the network in a saved decoder whose weights one of the run's networks starts from.

    The run's model may be an ensemble of several models, which are called its members. A single
    model counts as member 0.

    Args:
        config: The run's settings.
        decoder: The saved decoder.
        member: The member's index in the ensemble. If `n` saved networks match the member, it gets
            the one at index `member % n`.

    Raises:
        UserError: The decoder has no network with that member's name and arguments.
    """
    assert isinstance(config.pretrain, FromSavedDecoder)
    model = members(config.model)[member]
    # An older decoder may lack some arguments, so the defaults are filled in before comparing.
    matching = [
        network
        for network in networks(decoder.model)
        if complete_model(_without_shape(network.arguments)) == model
    ]
    if not matching:
        advice = (
            "Use the model and the model arguments from the config.yaml of the run that trained "
            "the decoder."
        )
        if config.pretrain.name == "starter":
            advice = "Use experiment=imagery, and do not change any model settings."
        held = format_list(dict.fromkeys(n.arguments["name"] for n in networks(decoder.model)))
        raise UserError(
            f"{_capitalise(config.pretrain.title)} contains {held or 'no network'}, but not this "
            f"model ({model['name']} with this run's arguments), so it has no weights to start "
            f"from. {advice}"
        )
    return matching[member % len(matching)]


def adapt_without_training(decoder: Decoder, config: Config, trials: Trials) -> Decoder:
    """Adapt a saved decoder to the run's channels and classes, without training it.

    Args:
        decoder: The saved decoder that the run starts from.
        config: The run's settings. The run's `cap` step, which converts the channels, replaces the
            decoder's own `cap` step.
        trials: The run's trials.

    Returns:
        The decoder, without any ensemble members that would need training for these trials.
    """
    steps = decoder.steps[1:] if _stored_cap(decoder) else decoder.steps
    cap = config.preprocess.cap
    if cap:
        steps = [SpatialMap(cap_conversion(trials.channels, tuple(cap)).matrix), *steps]
    weights, usable = zip(*_usable_members(decoder, trials), strict=True)
    if len(usable) == 1:
        return replace(decoder, steps=steps, model=usable[0])
    ensemble = Ensemble(list(usable), np.divide(weights, sum(weights)))
    return replace(decoder, steps=steps, model=ensemble)


def _usable_members(decoder: Decoder, trials: Trials) -> list[tuple[float, Predictor]]:
    """Return (ensemble weight, model) for each model that needs no more training for `trials`."""
    n_times = trials.x.shape[-1]
    class_indices = matching_classes(trials.classes, decoder.classes)
    has_same_classes = class_indices == list(range(len(decoder.classes)))
    usable: list[tuple[float, Predictor]] = []
    for weight, model in single_models(decoder.model):
        if isinstance(model, FittedNetwork):
            network, reinitialised = transfer(model, decoder.classes, trials.classes, n_times)
            if not reinitialised:
                usable.append((weight, network))
        elif has_same_classes and n_times == decoder.n_times:
            usable.append((weight, model))
    if not usable:
        raise UserError(
            "With protocol.calibration_trials=0 the saved decoder is used as it is, without "
            f"training. So this run must have {_describe_input(decoder)}. Change data.tmax or "
            "data.events to match, or set protocol.calibration_trials above 0."
        )
    return usable


def _describe_input(decoder: Decoder) -> str:
    """Return a phrase for messages that gives the decoder's trial length and classes."""
    return f"trials of {decoder.seconds:g} s, of the classes {format_list(decoder.classes)}"


def _check_datasets(config: Config, trials: Trials) -> list[str]:
    """Load the data sets in `pretrain.data`, and return notes on their channels and classes."""
    sets, notes = other_datasets.load_sets(config, trials.sfreq), []
    pool = other_datasets.load_pool(config, trials)
    for number, dataset in enumerate(sets):
        notes += [f"In {set_name(number)}: {note}" for note in dataset.notes]
        conversion = cap_conversion(dataset.channels, pool.channels)
        n_channels = len(pool.channels)
        if len(dataset.channels) != n_channels or len(conversion.shared) < n_channels:
            notes.append(
                f"To convert the channels of {set_name(number)}, "
                f"pre-training {conversion.describe()}."
            )
    n_left_out = sum(len(dataset.y) for dataset in sets) - len(pool.y)
    if n_left_out:
        notes.append(
            f"Pre-training leaves out {n_left_out} trials of pretrain.data, because this run does "
            "not use their classes."
        )
    return notes + _class_notes(config, trials.classes, pool.classes, "pretrain.data")


def _class_notes(config: Config, own: Sequence[str], known: Sequence[str], title: str) -> list[str]:
    """Return a note if the run's classes (`own`) differ from the pre-trained ones (`known`).

    Raises:
        UserError: The run's classes need a new output layer, but the run has no training trials.
    """
    rows = matching_classes(own, known)
    if set(own) <= set(known):
        return []
    if rows is not None:
        pairs = [f"{name} as {known[row]}" for name, row in zip(own, rows, strict=True)]
        return [
            f"This run and {title} spell the class names differently, so the run treats "
            f"{format_list(pairs)}. You do not need to do anything."
        ]
    sentence = (
        f"{_capitalise(title)} has the classes {format_list(known)}, "
        f"but this run has {format_list(own)}"
    )
    if config.is_uncalibrated:
        raise UserError(
            f"{sentence}. Different classes need a new head (output layer), which cannot be "
            "trained with protocol.calibration_trials=0. If only the names differ, rename this "
            "run's classes in data.events. Otherwise set protocol.calibration_trials above 0."
        )
    return [
        f"{sentence}, so each network gets a new head (output layer), which is trained on this "
        "run's trials."
    ]


def _preprocessing_notes(config: Config, decoder: Decoder, title: str) -> list[str]:
    """Return a note if the run's preprocessing differs from that of the saved decoder.

    A difference matters. For example, a network that was trained on one frequency band loses part
    of what it has learnt when it is fine-tuned on another band.

    Raises:
        UserError: The preprocessing differs, and the run uses the decoder without training.
    """
    decoder_steps, run_steps = _stored_steps(decoder), config.preprocess.without_cap().steps
    if "preprocess" not in decoder.about:
        run_steps = config.preprocess.continuous
    # An older decoder lacks the arguments that our steps have gained since.
    decoder_steps = [
        step | STEPS.complete(*class_and_arguments(step), "preprocess")
        if step["name"] in STEPS
        else step
        for step in decoder_steps
    ]
    has_same_steps = list(map(_without_causal, decoder_steps)) == list(
        map(_without_causal, run_steps)
    )
    adapts_the_same = decoder.aligns_sessions == config.preprocess.transductive
    adapts_the_same &= decoder.follows_sessions == config.preprocess.adaptive
    if config.is_uncalibrated and not (has_same_steps and adapts_the_same):
        raise UserError(
            f"With protocol.calibration_trials=0 {title} is used as it is, so preprocess must be "
            "the same as in its training. Use the decoder's preprocessing steps, which are: "
            f"{_describe_steps(decoder_steps)}. To use different steps, set "
            "protocol.calibration_trials above 0."
        )
    if has_same_steps:
        return []
    return [
        f"The preprocessing differs. {_capitalise(title)} was trained on "
        f"{_describe_steps(decoder_steps)}, but this run fine-tunes it on "
        f"{_describe_steps(run_steps)}. Use the same preprocessing, unless the change is intended."
    ]


def _without_causal(step: dict[str, Any]) -> dict[str, Any]:
    """Return a preprocessing step's settings without the key `causal`.

    That key makes a filter use only past samples. It does not change the filter's frequency band.
    """
    return {key: value for key, value in step.items() if key != "causal"}


def _stored_steps(decoder: Decoder) -> list[StepSettings]:
    """Return the settings of a decoder's preprocessing steps, without a leading `cap` step.

    The `cap` step only converts one set of channels to another. Old decoder files (formats 1 and 2)
    record only the steps that run before trials are cut.
    """
    steps = list(decoder.about.get("preprocess", decoder.continuous))
    if _stored_cap(decoder):
        del steps[len(decoder.continuous)]
    return steps


def _stored_cap(decoder: Decoder) -> list[str] | None:
    """Return the channels that a decoder's `cap` step converts to, or None without such a step.

    The `cap` preprocessing step converts the recorded channels to another set of channels. Its
    stored settings are read directly, because `Preprocess.cap` would import the Python classes that
    the decoder's file names, and those may be untrusted.
    """
    per_fold = decoder.about.get("preprocess", [])[len(decoder.continuous) :]
    if per_fold and per_fold[0]["name"] == "cap":
        return per_fold[0].get("channels")
    return None


def _without_shape(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return a network's arguments without those that come from the data or from loading it."""
    return {key: value for key, value in arguments.items() if key not in (*SUPPLIED, LOADED)}


def _describe_steps(steps: list[dict[str, Any]]) -> str:
    """Return preprocessing steps as text for a message, joined by "then"."""
    described = []
    for name, arguments in map(class_and_arguments, steps):
        values = ", ".join(f"{key}={value}" for key, value in arguments.items())
        described.append(f"{name} ({values})" if values else name)
    return " then ".join(described) or "the signal as recorded"


def _capitalise(title: str) -> str:
    """Capitalise the first letter of `title`, unless it is a config key like `pretrain.data`."""
    return title if title.startswith("pretrain.") else title[0].upper() + title[1:]
