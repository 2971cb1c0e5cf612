"""This module adapts a config to the saved decoder or pre-training data that training starts from.

That decoder or data is called the starting point. A trained network needs particular channels, a
sampling rate and a trial length. The run's config is changed to produce that input, so the stored
config records everything that was done.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mi_lightning.config.catalog import ARGUMENTS_FROM_DATA
from mi_lightning.config.completion import complete_model
from mi_lightning.config.model import is_network, members
from mi_lightning.config.preprocess import StepSettings
from mi_lightning.config.registry import LOADED_KEY, STEPS, class_and_arguments
from mi_lightning.config.schema import Config
from mi_lightning.config.training import FromDatasets, FromSavedDecoder
from mi_lightning.data.caps import channel_conversion, require_overlap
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
from mi_lightning.training.other_datasets import dataset_title, matching_classes
from mi_lightning.training.transfer import transfer


def pretrains_on_other_data(config: Config) -> bool:
    """Return whether training starts from a saved decoder, or pre-trains on other data sets."""
    if not isinstance(config.pretrain, FromSavedDecoder | FromDatasets):
        return False
    # A pre-trained model is either fine-tuned, which only a network allows, or tested as it is.
    # `protocol.calibration_trials=0` means the latter: the tested person gives no training trials.
    return config.has_network or config.has_zero_calibration_trials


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
    # Preprocessing may already convert the recorded channels to another set of electrodes.
    converted_channels = config.preprocess.channels_after_conversion
    own_channels = converted_channels or trials.channels
    if isinstance(config.pretrain, FromSavedDecoder):
        decoder = saved_decoder(config)
        source_name = config.pretrain.title  # such as "the decoder at pretrain.path"
        channels = _converted_channels(decoder) or decoder.channels
        sfreq, n_times = decoder.sfreq, decoder.n_times
        require_overlap(trials.channels, channels, source_name)
    else:
        datasets = other_datasets.load_datasets(config, trials.sfreq)
        source_name = "pretrain.data"
        channels = converted_channels or other_datasets.common_channels(own_channels, datasets)
        sfreq, n_times = trials.sfreq, min(dataset.x.shape[-1] for dataset in datasets)

    preprocess = config.preprocess
    if not same_channels(channels, own_channels):
        preprocess = preprocess.with_channel_conversion(channels)
    data_changes: dict[str, Any] = {}
    notes = []
    if sfreq != trials.sfreq:
        data_changes["resample"] = sfreq
        notes.append(
            f"The data is resampled from {trials.sfreq:g} to {sfreq:g} Hz, because this run starts "
            f"from a model that was pre-trained at {sfreq:g} Hz ({source_name})."
        )
    seconds = n_times / sfreq
    own_seconds = trials.x.shape[-1] / trials.sfreq
    if own_seconds > seconds:
        if config.data.window:  # Each trial is one of several windows that follow a cue.
            data_changes["window"] = seconds
        else:
            data_changes["tmax"] = trials.tmin + seconds
            # Trials of the class "rest" may be cut from the gaps between the other trials. The part
            # that is removed here still contains imagery, so record that it is not such a gap.
            old_tmax = trials.tmin + own_seconds
            ended_after_cue = old_tmax > 0
            if ended_after_cue:
                data_changes["imagery_end"] = config.data.imagery_end or old_tmax
        notes.append(
            f"The length of each trial is cut from {own_seconds:g} to {seconds:g} s, to match "
            f"{source_name}."
        )
    changes = {"data": config.data.model_copy(update=data_changes), "preprocess": preprocess}
    return config.model_copy(update=changes), notes


def check_pretraining_source(config: Config, trials: Trials) -> list[str]:
    """Check that the run can start from the saved decoder or the pre-training data sets.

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
    decoder, title = saved_decoder(config), config.pretrain.title
    partly_reused = _partly_reused_networks(config, decoder, trials)
    notes = _preprocessing_notes(config, decoder, title)
    notes += _class_notes(config, trials.classes, decoder.classes, title)
    # Calibration trials are the tested person's own training trials.
    uses_decoder_without_training = config.has_zero_calibration_trials
    if uses_decoder_without_training:
        n_models = len(single_models(decoder.model))  # more than one if it is an ensemble
        n_usable = len(_usable_members(decoder, trials))
        if n_usable < n_models:
            noun = "model" if n_models - n_usable == 1 else "models"
            notes.append(
                f"{_capitalise(title)} is an ensemble of {n_models} models. "
                f"{_describe_mismatch(decoder, trials)} Only {n_usable} of the {n_models} models "
                f"can handle this difference. The other {noun} would have to be trained again, but "
                "protocol.calibration_trials=0 gives this run no training trials. The run "
                f"therefore predicts without the other {noun}. To use the whole ensemble, match "
                "the decoder's trial length (data.tmax) and classes (data.events)."
            )
    elif partly_reused:
        noun = "network" if len(partly_reused) == 1 else "networks"
        notes.append(
            f"Some layers of the {noun} {format_list(partly_reused)} cannot reuse the weights from "
            f"{title}. {_describe_mismatch(decoder, trials)} These layers start from new weights, "
            "and the other layers keep their trained weights."
        )
    if decoder.tmin != trials.tmin:
        notes.append(
            f"{_capitalise(title)} was trained on trials from {decoder.tmin:g} s after the cue, "
            f"but this run has data.tmin={trials.tmin:g}. Set data.tmin={decoder.tmin:g}, unless "
            "the difference is intended."
        )
    return notes


def _partly_reused_networks(config: Config, decoder: Decoder, trials: Trials) -> list[str]:
    """Return the names of the run's networks in which some layers cannot use the saved weights.

    A layer cannot use them if its shape is different for `trials`, as with another trial length.
    """
    # If the run has classes that the decoder lacks, the output layer is always new, and another
    # note says so. Use the decoder's classes in that case, so that only the other layers count.
    decoder_lacks_classes = matching_classes(trials.classes, decoder.classes) is None
    classes = decoder.classes if decoder_lacks_classes else trials.classes
    names = []
    for index, model in enumerate(members(config.model)):  # several models for an ensemble
        if is_network(model):
            trained = saved_network(config, decoder, index)
            result = transfer(trained, decoder.classes, classes, n_times=trials.x.shape[-1])
            if result.reinitialised:
                names.append(model["name"])
    return names


def channel_conversion_notes(config: Config, trials: Trials) -> list[str]:
    """Return a note on how the trials' channels are converted, or [] if they are not.

    Preprocessing may convert the recorded channels to another set of electrodes.
    """
    target_channels = config.preprocess.channels_after_conversion
    if not target_channels:
        return []
    conversion = channel_conversion(trials.channels, tuple(target_channels))
    actions = conversion.describe()  # such as "keeps the recorded channels C3, C4"
    return [
        f"To convert the data's {len(trials.channels)} channels to the {len(conversion.matrix)} "
        f"that the model uses, the run {actions}."
    ]


def saved_decoder(config: Config) -> Decoder:
    """Load the saved decoder that training starts from.

    This is the user's file for `pretrain=decoder`, or the decoder that comes with mi-lightning for
    `pretrain=starter`.
    """
    assert isinstance(config.pretrain, FromSavedDecoder)
    # The user's Python classes in the config may be imported. No other classes are trusted.
    return Decoder.load(config.pretrain.path, trust_code=config.classes)


def saved_network(config: Config, decoder: Decoder, member: int) -> FittedNetwork:
    """Find the network in a saved decoder that supplies the starting weights for one model.

    The run's model may be an ensemble of several models, which are called its members. A single
    model counts as member 0.

    Args:
        config: The run's settings.
        decoder: The saved decoder.
        member: The index of the model in the run's ensemble.

    Raises:
        UserError: The decoder has no network with that model's name and arguments.
    """
    assert isinstance(config.pretrain, FromSavedDecoder)
    model = members(config.model)[member]
    # An older decoder may lack some arguments, so the defaults are filled in before comparing.
    matching = [
        network
        for network in networks(decoder.model)
        if complete_model(_configurable_arguments(network.arguments)) == model
    ]
    if not matching:
        raise UserError(_no_matching_network_message(config, decoder, model["name"]))
    # If several saved networks match, the ensemble's models take them in turn: 0, 1, 0, 1, ...
    return matching[member % len(matching)]


def _no_matching_network_message(config: Config, decoder: Decoder, model_name: str) -> str:
    """Return the error message for a saved decoder that has no weights for the run's model."""
    assert isinstance(config.pretrain, FromSavedDecoder)
    if config.pretrain.name == "starter":
        source = "the pre-trained decoder that comes with mi-lightning (pretrain=starter)"
        advice = (
            "Use experiment=imagery, which selects the networks of that decoder, and do not change "
            "any model settings."
        )
    else:
        source = config.pretrain.title
        advice = (
            "Use the model and the model arguments from the config.yaml of the run that trained "
            "the decoder."
        )
    saved_names = dict.fromkeys(network.arguments["name"] for network in networks(decoder.model))
    if not saved_names:
        reason = "That decoder contains no neural network, and only a network can be fine-tuned."
        advice = "Choose a decoder that contains a network, or set pretrain=none."
    elif model_name in saved_names:
        reason = (
            f"The saved decoder also uses the model '{model_name}', but with different model "
            "arguments."
        )
    else:
        noun = "model" if len(saved_names) == 1 else "models"
        quoted_names = format_list([f"'{name}'" for name in saved_names])
        reason = f"The saved decoder has weights only for the {noun} {quoted_names}."
    return f"This run's model '{model_name}' cannot start from {source}. {reason} {advice}"


def adapt_without_training(decoder: Decoder, config: Config, trials: Trials) -> Decoder:
    """Adapt a saved decoder to the run's channels and classes, without training it.

    Each network keeps only its outputs for the run's classes. The decoder may be an ensemble of
    several models. Those that would need training for the run's trial length or classes are left
    out.

    Args:
        decoder: The saved decoder that the run starts from.
        config: The run's settings. If they convert the recorded channels to other electrodes, that
            conversion becomes the decoder's first step. The decoder's own conversion is removed.
        trials: The run's trials.
    """
    steps = decoder.steps
    if _converted_channels(decoder):
        steps = steps[1:]  # Remove the decoder's own conversion of the channels.
    target_channels = config.preprocess.channels_after_conversion
    if target_channels:
        conversion = channel_conversion(trials.channels, tuple(target_channels))
        steps = [SpatialMap(conversion.matrix), *steps]
    vote_weights, models = zip(*_usable_members(decoder, trials), strict=True)
    if len(models) == 1:
        return replace(decoder, steps=steps, model=models[0])
    ensemble = Ensemble(list(models), np.divide(vote_weights, sum(vote_weights)))
    return replace(decoder, steps=steps, model=ensemble)


def _usable_members(decoder: Decoder, trials: Trials) -> list[tuple[float, Predictor]]:
    """Return those models of a saved decoder that can predict `trials` without more training.

    This is for a run that has no training trials (`protocol.calibration_trials=0`).

    Returns:
        Pairs of a model's weight in the ensemble's vote, and the model. A network keeps only its
        outputs for the classes of `trials`.

    Raises:
        UserError: No model can be used.
    """
    n_times = trials.x.shape[-1]
    usable: list[tuple[float, Predictor]] = []
    for vote_weight, model in single_models(decoder.model):
        if isinstance(model, FittedNetwork):
            # `transfer` rebuilds the network for the new classes and trial length. Any tensor that
            # cannot be copied into the new network is left untrained.
            network, untrained_tensors = transfer(model, decoder.classes, trials.classes, n_times)
            if not untrained_tensors:
                usable.append((vote_weight, network))
        elif _has_same_classes(decoder, trials) and n_times == decoder.n_times:
            usable.append((vote_weight, model))
    if not usable:
        raise UserError(
            "With protocol.calibration_trials=0 the saved decoder is used as it is, without "
            f"training, but it does not fit this run's data. {_describe_mismatch(decoder, trials)} "
            "Change the trial length with data.tmax or the classes with data.events, or set "
            "protocol.calibration_trials above 0."
        )
    return usable


def _has_same_classes(decoder: Decoder, trials: Trials) -> bool:
    """Return whether `trials` have the decoder's classes in the same order, in any spelling."""
    class_indices = matching_classes(trials.classes, decoder.classes)
    return class_indices == list(range(len(decoder.classes)))


def _describe_mismatch(decoder: Decoder, trials: Trials) -> str:
    """Return a sentence on how the length or classes of `trials` differ from the decoder's."""
    in_decoder, in_run = [], []
    n_times = trials.x.shape[-1]
    if n_times != decoder.n_times:
        in_decoder.append(f"trials of {decoder.seconds:g} s")
        in_run.append(f"trials of {n_times / trials.sfreq:g} s")
    if not _has_same_classes(decoder, trials):
        in_decoder.append(f"the classes {format_list(decoder.classes)}")
        in_run.append(f"the classes {format_list(trials.classes)}")
    return (
        f"The decoder was trained on {' and '.join(in_decoder)}, "
        f"but this run has {' and '.join(in_run)}."
    )


def _check_datasets(config: Config, trials: Trials) -> list[str]:
    """Load the data sets in `pretrain.data`, and return notes on their channels and classes."""
    datasets = other_datasets.load_datasets(config, trials.sfreq)
    # These are the usable trials of all the data sets, with the channels of the run's model.
    joined = other_datasets.load_pretraining_pool(config, trials)
    n_channels = len(joined.channels)
    notes = []
    for number, dataset in enumerate(datasets):
        title = dataset_title(number)
        notes += [f"In {title}: {note}" for note in dataset.notes]
        conversion = channel_conversion(dataset.channels, joined.channels)
        if len(dataset.channels) != n_channels or len(conversion.shared) < n_channels:
            actions = conversion.describe()  # such as "keeps the recorded channels C3, C4"
            notes.append(
                f"The channels of {title} differ from those of this run's model, so the run "
                f"converts that data set: it {actions}."
            )
    n_left_out = sum(len(dataset.y) for dataset in datasets) - len(joined.y)
    if n_left_out:
        notes.append(
            f"Pre-training leaves out {n_left_out} trials of pretrain.data, because this run does "
            "not use their classes."
        )
    return notes + _class_notes(config, trials.classes, joined.classes, "pretrain.data")


def _class_notes(config: Config, own: Sequence[str], known: Sequence[str], title: str) -> list[str]:
    """Return a note if the run's classes (`own`) differ from the pre-trained ones (`known`).

    `title` is what messages call the saved decoder or the pre-training data.

    Raises:
        UserError: The run's classes need a new output layer, but the run has no training trials.
    """
    if set(own) <= set(known):
        return []
    known_indices = matching_classes(own, known)  # This also accepts other spellings.
    if known_indices is not None:
        pairs = [f"{name} as {known[i]}" for name, i in zip(own, known_indices, strict=True)]
        return [
            f"This run and {title} spell the class names differently, so the run treats "
            f"{format_list(pairs)}. You do not need to do anything."
        ]
    sentence = (
        f"{_capitalise(title)} has the classes {format_list(known)}, "
        f"but this run has {format_list(own)}"
    )
    if config.has_zero_calibration_trials:
        raise UserError(
            f"{sentence}. Different classes need a new head (output layer), but "
            "protocol.calibration_trials=0 gives this run no trials to train it on. If only the "
            "names differ, rename this run's classes in data.events. Otherwise set "
            "protocol.calibration_trials above 0."
        )
    return [
        f"{sentence}, so each network gets a new head (output layer), which is trained on this "
        "run's trials."
    ]


def _preprocessing_notes(config: Config, decoder: Decoder, title: str) -> list[str]:
    """Return a note if the run's preprocessing differs from that of the saved decoder.

    A difference matters. For example, a network that was trained on one frequency band loses part
    of what it has learnt when it is fine-tuned on another band. `title` is what messages call the
    decoder.

    Raises:
        UserError: The preprocessing differs, and the run uses the decoder without training.
    """
    # The step that converts the channels to other electrodes is allowed to differ. Leave it out.
    decoder_steps = [_with_defaults(step) for step in _steps_without_channel_conversion(decoder)]
    if "preprocess" in decoder.about:
        run_steps = config.preprocess.without_channel_conversion().steps
    else:  # An old decoder records only the steps that run before trials are cut.
        run_steps = config.preprocess.steps_before_cutting
    # A filter that uses only past samples (`causal`) counts as the same filter.
    decoder_settings = [_without_causal(step) for step in decoder_steps]
    run_settings = [_without_causal(step) for step in run_steps]
    has_same_steps = decoder_settings == run_settings
    # To "align" is to normalise a test session by its own statistics. These come either from the
    # whole session, or only from the trials before the current one.
    run_aligns_to_whole_session = config.preprocess.transductive
    run_aligns_to_earlier_trials = config.preprocess.adaptive
    is_identical = (
        has_same_steps
        and decoder.aligns_to_whole_session == run_aligns_to_whole_session
        and decoder.aligns_to_earlier_trials == run_aligns_to_earlier_trials
    )
    if config.has_zero_calibration_trials and not is_identical:
        raise UserError(
            f"With protocol.calibration_trials=0 {title} is used as it is, so preprocess must be "
            "the same as in its training. Use the decoder's preprocessing steps, which are: "
            f"{_describe_steps(decoder_steps)}. To use different steps, set "
            "protocol.calibration_trials above 0."
        )
    if has_same_steps:
        return []
    return [
        f"The preprocessing differs in {_name_differing_steps(decoder_settings, run_settings)}. "
        f"{_capitalise(title)} was trained with these steps: {_describe_steps(decoder_steps)}. "
        f"This run fine-tunes it with these steps: {_describe_steps(run_steps)}. Use the same "
        "preprocessing, unless the change is intended."
    ]


def _with_defaults(step: StepSettings) -> StepSettings:
    """Return a preprocessing step's settings, with the default for each missing argument.

    An old decoder lacks the arguments that were added to a built-in step in later releases. A
    user's own step is returned unchanged.
    """
    is_built_in = step["name"] in STEPS
    if not is_built_in:
        return step
    name, arguments = class_and_arguments(step)
    return step | STEPS.complete(name, arguments, "preprocess")


def _name_differing_steps(first: list[StepSettings], second: list[StepSettings]) -> str:
    """Return where two unequal lists of preprocessing steps differ, such as "the step bandpass"."""
    unshared = [step for step in first + second if step not in first or step not in second]
    names = dict.fromkeys(step["name"] for step in unshared)
    if not names:
        return "the order or the number of its steps"
    noun = "step" if len(names) == 1 else "steps"
    return f"the {noun} {format_list(names)}"


def _without_causal(step: dict[str, Any]) -> dict[str, Any]:
    """Return a preprocessing step's settings without the key `causal`.

    That key makes a filter use only past samples. It does not change the filter's frequency band.
    """
    return {key: value for key, value in step.items() if key != "causal"}


def _steps_without_channel_conversion(decoder: Decoder) -> list[StepSettings]:
    """Return the settings of a decoder's preprocessing steps, without its `cap` step.

    The `cap` step converts the recorded channels to another set of electrodes.
    """
    # The first steps run on the continuous signal, before it is cut into trials.
    steps_on_continuous_signal = decoder.continuous
    is_old_file = "preprocess" not in decoder.about
    if is_old_file:  # Formats 1 and 2 record only these first steps.
        return list(steps_on_continuous_signal)
    steps = list(decoder.about["preprocess"])
    if _converted_channels(decoder):
        # The list is [steps on the continuous signal..., cap, other steps on the trials...].
        cap_index = len(steps_on_continuous_signal)
        del steps[cap_index]
    return steps


def _converted_channels(decoder: Decoder) -> list[str] | None:
    """Return the electrodes to which a decoder converts the recorded channels, or None.

    The conversion is the preprocessing step named `cap`, as in "EEG cap". Its stored settings are
    read directly. Building a `Preprocess` from them would import any Python class that they
    mention, and a decoder's file may be untrusted.
    """
    all_steps = decoder.about.get("preprocess", [])
    # The first steps run on the continuous signal. If there is a `cap` step, it comes next.
    steps_on_trials = all_steps[len(decoder.continuous) :]
    if steps_on_trials and steps_on_trials[0]["name"] == "cap":
        return steps_on_trials[0].get("channels")
    return None


def _configurable_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return only those arguments of a saved network that a user can set in a config.

    The other arguments are filled in automatically. Most come from the data, such as `n_chans`.
    `LOADED_KEY` holds the settings that were read together with a network's pre-trained weights.
    """
    automatic_keys = (*ARGUMENTS_FROM_DATA, LOADED_KEY)
    return {key: value for key, value in arguments.items() if key not in automatic_keys}


def _describe_steps(steps: list[dict[str, Any]]) -> str:
    """Return preprocessing steps as text for a message, joined by "then"."""
    described = []
    for name, arguments in map(class_and_arguments, steps):
        values = ", ".join(f"{key}={value}" for key, value in arguments.items())
        described.append(f"{name} ({values})" if values else name)
    return ", then ".join(described) or "none"


def _capitalise(title: str) -> str:
    """Capitalise the first letter of `title`, unless it is a config key like `pretrain.data`."""
    return title if title.startswith("pretrain.") else title[0].upper() + title[1:]
