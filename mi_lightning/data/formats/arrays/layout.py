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
    SettingMismatchError,
    UnusedNote,
    microvolts_in,
    split_words,
)
from mi_lightning.data.formats.electrodes import is_clearly_electrode, may_be_electrode
from mi_lightning.errors import UserError, format_list

_OBVIOUS_NAMES = {"data", "x", "eeg", "label", "labels", "y", "events"}


def contents_from_arrays(variables: dict[str, Any], path: Path, config: Files) -> list[Content]:
    """Convert the variables of a MAT, NumPy or HDF5 file to recordings.

    Args:
        variables: The file's values by name, with dotted names for the fields of structs.
        path: The file.
        config: The data settings, which may choose variables and describe the axes.

    Returns:
        A recording for each signal in the file, and for each subject, session and run in a signal.

    Raises:
        NotARecording: If no variable is a signal.
    """
    metadata, others = {}, {}
    for name, value in variables.items():
        if name.startswith(METADATA_PREFIX):
            metadata[name.removeprefix(METADATA_PREFIX)] = value
        else:
            others[name] = value
    recordings, notes = find_recordings(others, path, config)
    contents = []
    for recording in recordings:
        contents += _build_contents(recording, metadata)
    contents[0].notes += notes
    return contents


def _build_contents(recording: ArrayRecording, metadata: dict[str, np.ndarray]) -> list[Content]:
    """Convert one signal to a `Content`: the signal with its channels, rate, unit and labels.

    If the signal is already cut into trials, there is one `Content` for each subject, session and
    EEG run. `metadata` contains extra vectors with a value for each trial.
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
    ids = {}
    if _n_signal_axes(recording) == 2:
        fill_continuous(recording, content)
    else:
        ids = fill_trials(recording, content)

    n_channels = content.signal.shape[-2]
    if content.channels and len(content.channels) != n_channels:
        raise SettingMismatchError(
            f"{recording.path} has {len(content.channels)} channel names, but its signal has "
            f"{n_channels} channels. Set data.variables.channels to the variable with the right "
            "names. If the axes were misread, list them in their stored order, as in "
            "'data.axes=[time,channel]'.",
            "axes",
        )
    if np.size(content.microvolts) not in (1, n_channels):
        content.microvolts = np.nan  # The file's units do not fit the channels, so none is known.
    if recording.is_named_after_class:
        _label_by_signal_name(recording, content)
    else:  # For example, `X_train` beside `X_test` gives a recording called `train`.
        content.name_in_file = "_".join(recording.distinguishing_words)
    _apply_bci_competition_defaults(recording, content)
    _add_notes_on_variables(recording, content)
    if content.signal.ndim == 2:
        return [content]
    content.metadata = unused_vectors(recording) | metadata
    return split_by_ids(content, ids, recording.path, recording.config)


def _n_signal_axes(recording: ArrayRecording) -> int:
    """Return the number of axes of the signal, or 0 if it is a list of trials."""
    return getattr(recording.signal, "ndim", 0)


def _add_notes_on_variables(recording: ArrayRecording, content: Content) -> None:
    """Tell the user which variables were chosen, unless that is obvious, and which were ignored."""
    chosen = {"signal": recording.signal_name}
    chosen |= {
        role: n for role, n in recording.variable_by_role.items() if role in ("labels", "onsets")
    }
    if any(name.lower() not in _OBVIOUS_NAMES for name in chosen.values()):
        roles = ",".join(f"{role}:{name}" for role, name in chosen.items())
        override = shlex.quote(f"data.variables={{{roles}}}")
        content.notes.insert(
            0,
            f"the variables are used as if you had set {override}. If that is wrong, set "
            "data.variables to the right names.",
        )
    unused = [
        name
        for name, value in recording.variables.items()
        if name not in recording.variable_by_role.values() and as_array(value).size > 1
    ]
    if unused and not content.markers:
        note = (
            "no labels were found in the file. These variables are not used: "
            f"{format_list(unused, 12)}. If one of them contains the labels, set "
            "data.variables.labels to its name."
        )
        content.notes.append(UnusedNote(note))
    for name, flags in recording.candidates("rejected"):
        if flags.shape == (len(content.markers),) and np.any(flags == 1):
            content.notes.append(
                f"'{name}' marks {np.sum(flags == 1)} trial(s) as bad. These marks are ignored, so "
                "the trials are still used."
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
    for name, values in chain(recording.candidates("channels"), electrode_lists):
        is_repeated_per_trial = values.ndim == 2 and (values == values[0]).all()
        channels = as_texts(values[0] if is_repeated_per_trial else values)
        if values.dtype.kind in "US" and _are_channel_names(name, channels, recording):
            recording.record_role("channels", name, content)
            content.channels = channels
            return


def _are_channel_names(name: str, texts: list[str], recording: ArrayRecording) -> bool:
    """Return whether `texts`, the values of the variable `name`, are channel names.

    Only a variable called `labels` or `names` is in doubt. Such a variable may contain the trials'
    class labels, but FieldTrip, BioSig and EEGLAB use those names for channels.
    """
    is_in_doubt = re.fullmatch(r"(?i)labels?|names?", field_name(name))
    if recording.config.variable_for("channels") or not is_in_doubt:
        return True
    is_fieldtrip = field_name(recording.signal_name) == "trial"
    if "ch" in name.lower() or is_fieldtrip:
        return True
    return len(set(texts)) == len(texts) and sum(map(may_be_electrode, texts)) > 0.4 * len(texts)


def _add_rate(recording: ArrayRecording, content: Content) -> None:
    """Set the sampling rate from the likeliest variable, which may be text such as `250Hz`."""
    candidate = next(recording.candidates("sfreq"), None)
    if candidate is None:
        return
    name, values = candidate
    recording.record_role("sfreq", name, content)
    content.sfreq = float(as_texts(values)[0].lower().removesuffix("hz") or "nan")
    if not 0 < content.sfreq < np.inf:
        raise UserError(
            f"{recording.path}: '{name}' is {content.sfreq:g}, which cannot be a sampling rate in "
            "Hz. Correct the value in the file, or set data.variables.sfreq to the variable that "
            "contains the rate."
        )


def _add_unit(recording: ArrayRecording, content: Content) -> None:
    """Set `content.microvolts` from a variable such as `unit`, if the file has one.

    Files from the Berlin BCI group (BBCI) have no such variable. Their integers are in steps of 0.1
    µV.
    """
    for _, values in recording.candidates("unit"):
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

    The recording also gets a name that tells it apart from the file's other recordings.
    """
    cues = [marker for marker in content.markers if marker.text != "0"]  # Code 0 means no event.
    if len({cue.text for cue in cues}) > 1:
        content.name_in_file = "_".join(recording.distinguishing_words)
        return
    marker = _marker_from_variable_name(recording.signal_name)
    if content.signal.ndim == 3:
        content.markers = [marker] * len(content.signal)
    elif cues:
        content.markers = [marker._replace(onset=cue.onset, duration=cue.duration) for cue in cues]
    else:
        seconds = content.signal.shape[-1] / content.effective_sfreq(recording.config)
        content.markers = [marker._replace(onset=0.0, duration=seconds)]
    # The class is left out of the recording's name: `left_train` and `right_train` give `train`.
    content.name_in_file = "_".join(
        word for word in recording.distinguishing_words if word in TRAIN_TEST_WORDS
    )


def _marker_from_variable_name(name: str) -> Marker:
    """Return a marker for the class that a signal's variable is named after.

    Any consecutive words of the name become aliases, so the user may call the class `eeg_left_hand`
    by the shorter names `left` or `left_hand`.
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
    data_set = "2" + recording.path.name[0].lower()
    channels = list(competition.CHANNELS[data_set])
    if content.signal.ndim == 2:  # BNCI's copy is continuous, and includes the EOG.
        channels += ["EOG1", "EOG2", "EOG3"]
    if content.signal.shape[-2] != len(channels):
        return
    content.channels = channels
    content.sfreq = content.sfreq or recording.config.sfreq or 250.0
    if not recording.config.unit:
        content.microvolts = 1.0
    content.notes.append(
        f"the file's name and number of channels match BCI Competition IV {data_set}, so the "
        "channel names, sampling rate and unit of that data set are used."
    )
    names = {str(code): name for code, name in enumerate(competition.CLASSES[data_set], 1)}
    content.markers = [m._replace(text=names.get(m.text, m.text)) for m in content.markers]
