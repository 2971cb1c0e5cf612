"""This module builds EEG recordings from the named arrays in a MAT, NumPy or HDF5 file.

Each recording gets the channel names, sampling rate, unit and labels that the file holds.
"""

import re
import shlex
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats import competition
from mi_lightning.data.formats.arrays.continuous import fill_continuous
from mi_lightning.data.formats.arrays.cut import fill_trials, unfold_trials, unused_vectors
from mi_lightning.data.formats.arrays.parts import find_recordings
from mi_lightning.data.formats.arrays.per_trial import METADATA_PREFIX, split_by_ids
from mi_lightning.data.formats.arrays.roles import (
    TRAIN_TEST_WORDS,
    ArrayRecording,
    as_array,
    as_texts,
    field_name,
    is_numeric,
    suggests_role,
)
from mi_lightning.data.formats.content import (
    Content,
    Marker,
    NoteOnUnusedData,
    SettingMismatchError,
    microvolts_in,
    split_words,
)
from mi_lightning.data.formats.electrodes import is_clearly_electrode, may_be_electrode
from mi_lightning.errors import UserError, format_list

_OBVIOUS_NAMES = {"data", "x", "eeg", "label", "labels", "y", "events"}


def contents_from_arrays(variables: dict[str, Any], path: Path, config: Files) -> list[Content]:
    """Convert the variables of a MAT, NumPy or HDF5 file to a `Content` for each recording.

    A `Content` is a signal with its channel names, sampling rate, unit and labels.

    Args:
        variables: The file's values by name, with dotted names for the fields of structs.
        path: The file.
        config: The data settings, which may choose variables and describe the axes.

    Returns:
        A `Content` for each signal in the file. If a signal's trials come from several subjects,
        sessions or runs, each of those gets its own `Content`.

    Raises:
        NotARecording: If no variable is a signal.
    """
    # Names that start with `epochs_metadata.` are vectors with a value for each trial.
    metadata, others = {}, {}
    for name, value in variables.items():
        if name.startswith(METADATA_PREFIX):
            metadata[name.removeprefix(METADATA_PREFIX)] = value
        else:
            others[name] = value
    # First group the raw variables by the signal that they belong to. Then interpret each group.
    variable_groups, notes = find_recordings(others, path, config)
    contents = []
    for signal_with_variables in variable_groups:
        contents += _build_contents(signal_with_variables, metadata)
    contents[0].notes += notes
    return contents


def _build_contents(recording: ArrayRecording, metadata: dict[str, np.ndarray]) -> list[Content]:
    """Convert one signal to a `Content`: the signal with its channels, rate, unit and labels.

    `recording` holds the raw signal and the file's other variables, which are interpreted here. If
    the signal is already cut into trials, there is one `Content` for each subject, session and EEG
    run. `metadata` contains extra vectors with a value for each trial.
    """
    # `used_settings` collects the settings that had an effect, so that unused ones can be reported.
    content = Content(signal=np.empty(0), used_settings={"variables.signal"})
    axes = recording.config.axes
    if _n_signal_axes(recording) > 3 and not axes:  # Networks often take (trial, 1, channel, time).
        recording.signal = np.squeeze(recording.signal)
    _add_channel_names(recording, content)
    _add_rate(recording, content)
    _add_unit(recording, content)
    if _n_signal_axes(recording) == 2 and axes:  # The matrix may hold trials, one after another.
        recording.signal = unfold_trials(recording, content)
    ids_per_trial = {}  # This gives each trial's subject, session and run, if the file has them.
    if _n_signal_axes(recording) == 2:
        fill_continuous(recording, content)
    else:
        ids_per_trial = fill_trials(recording, content)
    _check_channel_count(recording, content)

    if recording.signal_name_is_label:  # Such as `left_hand`.
        _label_by_signal_name(recording, content)
    else:
        _set_recording_name(recording, content)
    _apply_bci_competition_defaults(recording, content)
    _note_chosen_variables(recording, content)
    _note_missing_labels(recording, content)
    _note_ignored_bad_trial_flags(recording, content)
    if content.signal.ndim == 2:
        return [content]
    # A 1-D variable that is still unused may identify the trials' subjects or groups.
    content.metadata = unused_vectors(recording) | metadata
    return split_by_ids(content, ids_per_trial, recording.path, recording.config)


def _check_channel_count(recording: ArrayRecording, content: Content) -> None:
    """Check that the file's channel names and units match the signal's number of channels.

    A wrong number of names is an error. A wrong number of units only makes the unit unknown.
    """
    n_channels = content.signal.shape[-2]
    if content.channels and len(content.channels) != n_channels:
        raise SettingMismatchError(
            f"{recording.path} has {len(content.channels)} channel names, but its signal has "
            f"{n_channels} channels. Set data.variables.channels to the variable with the right "
            "names. If the axes were misread, list them in their stored order, as in "
            "'data.axes=[time,channel]'.",
            "axes",
        )
    n_units = np.size(content.microvolts)  # These are the factors that convert the values to µV.
    if n_units not in (1, n_channels):
        content.microvolts = np.nan


def _set_recording_name(recording: ArrayRecording, content: Content) -> None:
    """Name the recording after the words in which its signal's name differs from the other signals.

    For example, the signals `X_train` and `X_test` give the recordings `train` and `test`.
    """
    content.name_in_file = "_".join(recording.distinguishing_words)


def _n_signal_axes(recording: ArrayRecording) -> int:
    """Return the number of axes of the signal, or 0 if it is a list of trials."""
    return getattr(recording.signal, "ndim", 0)


def _note_chosen_variables(recording: ArrayRecording, content: Content) -> None:
    """Tell the user which variables are read as signal, labels and onsets, unless it is obvious."""
    chosen = {"signal": recording.signal_name}
    for role, name in recording.chosen_variables.items():
        if role in ("labels", "onsets"):
            chosen[role] = name
    if any(name.lower() not in _OBVIOUS_NAMES for name in chosen.values()):
        roles = ",".join(f"{role}:{name}" for role, name in chosen.items())
        override = shlex.quote(f"data.variables={{{roles}}}")
        content.notes.insert(
            0,
            f"the signal is read from the variable '{recording.signal_name}'. The full choice of "
            f"variables is {override}. If it is wrong, set data.variables to the right names.",
        )


def _note_missing_labels(recording: ArrayRecording, content: Content) -> None:
    """If no labels were found, tell the user which unused variables might contain them."""
    unused = [
        f"'{name}'"
        for name, value in recording.variables.items()
        if name not in recording.chosen_variables.values() and as_array(value).size > 1
    ]
    if not unused or content.markers:
        return
    if len(unused) == 1:
        advice = (
            f"The variable {unused[0]} is not used. If it contains the labels, set "
            "data.variables.labels to its name."
        )
    else:
        advice = (
            f"The variables {format_list(unused, 12)} are not used. If one of them contains the "
            "labels, set data.variables.labels to its name."
        )
    content.notes.append(NoteOnUnusedData(f"no labels were found in the file. {advice}"))


def _note_ignored_bad_trial_flags(recording: ArrayRecording, content: Content) -> None:
    """If a variable such as `artifacts` marks trials as bad, say that they are still used."""
    for name, flags in recording.candidates_for("bad_trial_flags"):
        has_flag_per_trial = flags.shape == (len(content.markers),)
        if has_flag_per_trial and np.any(flags == 1):
            content.notes.append(
                f"the variable '{name}' marks {np.sum(flags == 1)} trial(s) as bad. These marks "
                "are ignored, so the trials are still used."
            )


def _add_channel_names(recording: ArrayRecording, content: Content) -> None:
    """Set `content.channels` from a variable with a name such as `ch_names`.

    If there is none, any variable that contains only electrode names, such as C3 and C4, is used.
    """
    electrode_lists = (
        (name, values)
        for name, values in recording.unrecognised_variables()
        if values.ndim == 1
        and values.dtype.kind in "US"
        and values.size in getattr(recording.signal, "shape", ())
        and all(map(is_clearly_electrode, as_texts(values)))
    )
    for name, values in chain(recording.candidates_for("channels"), electrode_lists):
        is_repeated_per_trial = values.ndim == 2 and (values == values[0]).all()
        channels = as_texts(values[0] if is_repeated_per_trial else values)
        if values.dtype.kind in "US" and _are_channel_names(name, channels, recording):
            recording.use_variable_for("channels", name, content)
            content.channels = channels
            return


def _are_channel_names(name: str, texts: list[str], recording: ArrayRecording) -> bool:
    """Return whether the variable `name`, which is named like channel names, really holds them.

    A name such as `ch_names` is enough. But a variable called `labels` or `names` may hold either
    channel names or the trials' classes, so its `texts` are examined too.
    """
    is_chosen_by_user = bool(recording.config.variable_for("channels"))
    is_ambiguous = re.fullmatch(r"(?i)labels?|names?", field_name(name))
    if is_chosen_by_user or not is_ambiguous:
        return True
    is_in_channel_struct = "ch" in name.lower()  # An example is EEGLAB's `chanlocs.labels`.
    # The FieldTrip toolbox calls its signal `trial`, and its channel names `label`.
    is_fieldtrip = field_name(recording.signal_name) == "trial"
    if is_in_channel_struct or is_fieldtrip:
        return True
    are_all_different = len(set(texts)) == len(texts)
    n_electrode_names = sum(map(may_be_electrode, texts))
    return are_all_different and n_electrode_names > 0.4 * len(texts)


def _add_rate(recording: ArrayRecording, content: Content) -> None:
    """Set the sampling rate from the likeliest variable, which may be text such as `250Hz`."""
    candidate = next(recording.candidates_for("sfreq"), None)
    if candidate is None:
        return
    name, values = candidate
    recording.use_variable_for("sfreq", name, content)
    content.sfreq = float(as_texts(values)[0].lower().removesuffix("hz") or "nan")
    if not 0 < content.sfreq < np.inf:
        raise UserError(
            f"{recording.path}: '{name}' is {content.sfreq:g}, which cannot be a sampling rate in "
            "Hz. Correct the value in the file, or set data.variables.sfreq to the variable that "
            "contains the rate."
        )


def _add_unit(recording: ArrayRecording, content: Content) -> None:
    """Set `content.microvolts`, the factor that converts to µV, from a variable such as `unit`.

    Files from the Berlin BCI group (BBCI) have no such variable. Their integers are in steps of 0.1
    µV.
    """
    for _, values in recording.candidates_for("unit"):
        if not is_numeric(values):
            content.microvolts = [microvolts_in(unit) for unit in as_texts(values)]
            return
    is_bbci = recording.signal_name == "cnt" and "nfo.fs" in recording.variables
    if is_bbci and getattr(recording.signal, "dtype", None) == np.int16:
        content.microvolts = 0.1
        content.notes.append(
            "the integers in 'cnt' are multiplied by 0.1 to get µV, because the file has the "
            "layout of the Berlin BCI group, which uses that unit."
        )


def _label_by_signal_name(recording: ArrayRecording, content: Content) -> None:
    """Use the name of the signal's variable, such as `left_hand`, as the label of all its trials.

    This is for a file with one array for each class. In a continuous signal, the existing markers
    get that label. If there are none, one marker covers the whole signal. If the markers already
    show several classes, they are not changed.

    The recording also gets a name, `content.name_in_file`, to tell it from others in the file.
    """
    cues = [marker for marker in content.markers if marker.text != "0"]  # Code 0 means no event.
    has_several_classes = len({cue.text for cue in cues}) > 1
    if has_several_classes:  # So the signal's name is not a label after all.
        _set_recording_name(recording, content)
        return
    marker = _marker_from_variable_name(recording.signal_name)
    if content.signal.ndim == 3:
        content.markers = [marker] * len(content.signal)
    elif cues:
        content.markers = [marker._replace(onset=cue.onset, duration=cue.duration) for cue in cues]
    else:
        seconds = content.signal.shape[-1] / content.effective_sfreq(recording.config)
        content.markers = [marker._replace(onset=0.0, duration=seconds)]
    # The class is now the label, so the recording's name keeps only words such as `train` or
    # `test`. For example, the signals `left_train` and `left_test` give `train` and `test`.
    content.name_in_file = "_".join(
        word for word in recording.distinguishing_words if word in TRAIN_TEST_WORDS
    )


def _marker_from_variable_name(name: str) -> Marker:
    """Turn a signal's `name`, such as `eeg_left_hand`, into the label of its trials.

    The label is returned as the text of a `Marker`. Its aliases are all series of consecutive words
    in the name, so `data.events` may also call this label `left` or `left_hand`.
    """
    *struct_names, label = name.split(".")
    if struct_names and suggests_role(label, "signal"):  # In `left.signal`, the class is `left`.
        label = struct_names[-1]
    words = split_words(label)
    phrases = ["_".join(words[start:end]) for end in range(len(words) + 1) for start in range(end)]
    return Marker(label, aliases=tuple(phrases))


def _apply_bci_competition_defaults(recording: ArrayRecording, content: Content) -> None:
    """Add the channels, rate, unit and class names that BCI Competition IV's MAT files omit."""
    if not competition.FILE_NAME.fullmatch(recording.path.name) or content.channels:
        return
    # A file such as `A01T.mat` is from data set 2a, and `B01T.mat` is from 2b.
    data_set = "2a" if recording.path.name[0].upper() == "A" else "2b"
    channels = list(competition.CHANNELS[data_set])
    if content.signal.ndim == 2:  # The continuous version of these files also has EOG channels.
        channels += ["EOG1", "EOG2", "EOG3"]
    if content.signal.shape[-2] != len(channels):
        return
    content.channels = channels
    content.sfreq = content.sfreq or recording.config.sfreq or 250.0
    if not recording.config.unit:
        content.microvolts = 1.0  # This is the factor that converts to µV. The files store µV.
    content.notes.append(
        f"the file's name and number of channels match BCI Competition IV {data_set}, so the "
        "channel names, sampling rate and unit of that data set are used."
    )
    names = {str(code): name for code, name in enumerate(competition.CLASSES[data_set], 1)}
    content.markers = [m._replace(text=names.get(m.text, m.text)) for m in content.markers]
