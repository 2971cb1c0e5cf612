"""This module reads a continuous signal that is stored as a matrix, and finds its events."""

import re

import numpy as np

from mi_lightning.data.formats.arrays.labels import (
    is_one_hot,
    is_trigger_channel,
    markers_from_labels,
)
from mi_lightning.data.formats.arrays.roles import (
    ArrayRecording,
    NamedArray,
    as_texts,
    is_numeric,
    suggests_role,
)
from mi_lightning.data.formats.arrays.timing import add_measured_rate, add_timestamps
from mi_lightning.data.formats.content import Content, Marker, SettingMismatchError, column_markers
from mi_lightning.data.formats.electrodes import STIM_CHANNEL
from mi_lightning.data.formats.onsets import onsets_in_seconds
from mi_lightning.errors import UserError, format_list

_MAX_EVENT_COLUMNS = 5
_MAX_LABELS_WITHOUT_REPEAT = 8  # In a longer list of labels, some class must occur twice.
_MIN_GUESSED_ONSETS = 5  # A shorter vector may increase by chance.
_TRIAL_START_NAME = re.compile(r"(?i)(^|\.)(trial_?(start\w*)?|trig)$")


def fill_continuous(recording: ArrayRecording, content: Content) -> None:
    """Fill `content` with a continuous signal, its time stamps and its markers.

    Args:
        recording: A signal with two axes, in either order, and its variables.
        content: The result. The file's channel names and sampling rate must be set already.
    """
    signal, axes = recording.signal, recording.config.axes
    if axes and len(axes) != 2:
        raise SettingMismatchError(
            f"data.axes lists {len(axes)} axes, but '{recording.signal_name}' of {recording.path} "
            f"has the shape {signal.shape}. List one name for each axis, as in "
            "'data.axes=[channel,time]'.",
            "axes",
        )
    if axes:
        content.used_settings.add("axes")
        time_is_first = axes[0] == "time"
    elif content.channels:
        time_is_first = len(signal) != len(content.channels)
    else:
        time_is_first = len(signal) > signal.shape[1]
    content.signal = signal.T if time_is_first else signal
    add_timestamps(recording, content)
    markers_came_from_channel = _extract_clock_and_trigger_rows(recording, content)
    if not markers_came_from_channel:
        _add_events(recording, content)
    # EEGLAB writes the marker "boundary" where the signal is interrupted.
    content.gaps = [marker.onset for marker in content.markers if marker.text == "boundary"]


def _extract_clock_and_trigger_rows(recording: ArrayRecording, content: Content) -> bool:
    """Remove the channels that contain times or trigger codes from `content.signal`.

    Some programs, such as Simulink and BrainFlow, save times and triggers as if they were channels.
    They become the time stamps and the markers, unless another variable already provides those.

    Args:
        recording: The file's raw variables and the data settings.
        content: The result that is being filled. Its signal is shaped (channel, time).

    Returns:
        Whether the markers were read from one of the channels.
    """
    signal, labels_name = content.signal, recording.config.variable_for("labels")
    names = content.channels or [str(row + 1) for row in range(len(signal))]
    if len(names) != len(signal):
        return False
    clock_rows, trigger_rows = _find_clock_and_trigger_rows(signal, content.channels)
    if clock_rows and content.timestamps is None:
        content.timestamps = signal[clock_rows[-1]].astype(float)
        recording.chosen_variables["time"] = f"row {clock_rows[-1] + 1}"
        add_measured_rate(recording, content)

    if not labels_name:
        has_label_variable = any(
            values.size > 1 for _, values in recording.candidates_for("labels")
        )
        label_rows = [] if has_label_variable else trigger_rows[-1:]
    elif labels_name in recording.variables:  # The user chose a variable, and not a channel.
        label_rows = []
    else:
        label_rows = [row for row, name in enumerate(names) if name == labels_name]
    for row in label_rows:
        content.markers = column_markers(signal[row], content.effective_sfreq(recording.config))
        # This prevents a report that `data.variables.labels` or `data.label_column` had no effect.
        content.used_settings.add("variables.labels")
        content.notes.append(
            f"the labels are read from channel {names[row]}. To use another channel, set "
            "data.label_column to that channel."
        )

    removed = sorted({*clock_rows, *trigger_rows, *label_rows})
    if removed:
        content.signal = np.delete(signal, removed, axis=0)
        if content.channels:
            content.channels = np.delete(names, removed).tolist()
        # `content.microvolts` is the factor that converts to µV. Each channel may have its own.
        if np.size(content.microvolts) == len(signal):
            content.microvolts = np.delete(content.microvolts, removed)
        content.notes.append(
            "these channels contain times or event codes, so they are not used as EEG: "
            f"{format_list(names[row] for row in removed)}."
        )
    return bool(label_rows)


def _find_clock_and_trigger_rows(
    signal: np.ndarray, channels: list[str] | None
) -> tuple[list[int], list[int]]:
    """Return the indices of the channels that contain times, and of those with trigger codes.

    If the channels have names, only trigger channels are found, by their names. Otherwise both
    kinds are recognised by their values. `signal` is (channel, time).
    """
    clock_rows, trigger_rows = [], []
    if channels:
        trigger_rows = [row for row, name in enumerate(channels) if STIM_CHANNEL.fullmatch(name)]
    elif signal.shape[1] > 100:  # Fewer samples are too few to judge.
        for row, values in enumerate(signal):
            if np.mean(np.diff(values.astype(float)) > 0) > 0.98:
                clock_rows.append(row)
            elif is_trigger_channel(values):
                trigger_rows.append(row)
    if len(clock_rows) + len(trigger_rows) == len(signal):  # No EEG would be left.
        return [], []
    return clock_rows, trigger_rows


def _add_events(recording: ArrayRecording, content: Content) -> None:
    """Set `content.markers`, the events of a continuous signal, from the file's other variables.

    If the file has onsets but no labels, the markers get empty labels.

    Raises:
        UserError: If a variable has a name such as `labels`, but does not fit the signal.
    """
    label_candidates = recording.label_candidates()
    onset_candidates = _onset_candidates(recording, label_candidates, content.signal.shape[-1])
    if _try_label_variables(label_candidates, onset_candidates, recording, content):
        return

    # A signal with a name such as `left_hand` needs no labels, because its name is the label.
    if not label_candidates or recording.signal_name_is_label:
        if onset_candidates:
            name, onsets = onset_candidates[0]
            _add_unlabelled_markers(name, onsets, recording, content)
        return

    # No candidate fits the signal. That is an error if the user chose a variable, or if one is
    # named like labels.
    is_named_like_labels = bool(recording.candidate_names("labels"))
    if is_named_like_labels:
        name, labels = label_candidates[0]
        raise UserError(
            f"{recording.path}: the labels '{name}' have the shape {labels.shape}, which does not "
            f"fit a continuous signal of shape {content.signal.shape}. So the time of each label "
            "is unknown. Choose the case that describes your file:\n"
            "- If another variable has the times of the cues, set data.variables.onsets to its "
            "name.\n"
            "- If the matrix is really trials of equal length, data.axes can cut it into three "
            "axes:\n"
            "  - For one row per channel (all trials joined end to end), set "
            "'data.axes=[channel,trial,time]'.\n"
            "  - For one row per trial, set 'data.axes=[trial,channel,time]' and list the channels "
            "in data.channels. A row must hold one whole channel after another.\n"
            "- Otherwise, save the labels again as a table with one row for each cue and two "
            "columns: the cue's sample number and its code. One label for each sample also works."
        )


def _try_label_variables(
    label_candidates: list[NamedArray],
    onset_candidates: list[NamedArray],
    recording: ArrayRecording,
    content: Content,
) -> bool:
    """Set `content.markers` from the first usable label variable, and return whether one was.

    Each of `label_candidates` is a variable's name and its values. A variable is usable if each of
    its labels can be given a time in the signal.
    """
    for index, (name, values) in enumerate(label_candidates):
        # Record the variable as the labels now, because the functions below read that record.
        recording.use_variable_for("labels", name, content)
        if _try_adding_markers(name, values, onset_candidates, recording, content):
            return True
        # A single number or word labels the whole signal, if it is the likeliest candidate.
        is_text = values.dtype.kind == "U"
        is_single_label = values.ndim == 0 and (is_text or is_numeric(values))
        if is_single_label and index == 0 and not onset_candidates:
            seconds = content.signal.shape[-1] / content.effective_sfreq(recording.config)
            content.markers = [Marker(as_texts(values)[0], onset=0.0, duration=seconds)]
            return True
        del recording.chosen_variables["labels"]  # The variable is unusable, so undo the record.
    return False


def _add_unlabelled_markers(
    name: str, onsets: np.ndarray, recording: ArrayRecording, content: Content
) -> None:
    """Set `content.markers` to an event with no label at each onset in the variable `name`."""
    _place_markers([Marker("")] * len(onsets), name, onsets, recording, content)
    # A single onset with a name such as `cue` means that the whole file is one trial.
    if len(content.markers) == 1 and suggests_role(name, "cue"):
        content.cue_time = content.markers[0].onset


def _onset_candidates(
    recording: ArrayRecording, labels: list[NamedArray], n_times: int
) -> list[NamedArray]:
    """Return the name and the values of each vector that may be event onsets, the likeliest first.

    `labels` contains the variables that may be labels, and `n_times` is the signal's length.
    """
    found_by_name = [
        (name, values.ravel())
        for name, values in recording.candidates_for("onsets")
        if _may_be_onsets(values, n_times)
    ]
    has_onset_vector = any(values.size > 1 for _, values in found_by_name)
    if has_onset_vector or not labels:
        return found_by_name
    # Accept a vector of any name if it is the only increasing one that is as long as the labels.
    _, likeliest_labels = labels[0]
    found_by_values = [
        (name, values)
        for name, values in recording.unrecognised_variables()
        if values.shape == likeliest_labels.shape
        and _may_be_onsets(values, n_times)
        and values.size >= _MIN_GUESSED_ONSETS
        and not _has_repeats(values)
    ]
    return found_by_values if len(found_by_values) == 1 else found_by_name


def _try_adding_markers(
    name: str,
    values: np.ndarray,
    onset_candidates: list[NamedArray],
    recording: ArrayRecording,
    content: Content,
) -> bool:
    """Try to set `content.markers` from the variable `name`, and return whether that succeeded.

    These layouts of `values` are tried in turn:

    1. A label for each sample.
    2. A one-hot label for each sample.
    3. A label for each onset in one of `onset_candidates`.
    4. A table with a row for each event.
    """
    n_times, sfreq = content.signal.shape[-1], content.effective_sfreq(recording.config)
    if values.shape == (n_times,):
        content.markers = column_markers(values, sfreq)
        return True
    if is_one_hot(values) and n_times in values.shape:
        rows = values if len(values) == n_times else values.T
        codes = np.where(rows.any(1), rows.argmax(1) + 1, 0)
        content.markers = column_markers(codes, sfreq)
        content.notes.append(
            "the labels are one-hot, so the classes get the codes 1, 2 and so on. Use those codes "
            "in data.events."
        )
        return True

    # Onsets match if there is one for each label. One-hot labels may lie along either axis.
    label_shape = np.atleast_1d(values).shape
    matching_onsets = [
        (onsets_name, onsets)
        for onsets_name, onsets in onset_candidates
        if onsets_name != name and len(onsets) in label_shape
    ]
    # The values can be class codes only if there are few of them, or if some value repeats.
    if matching_onsets and (values.size <= _MAX_LABELS_WITHOUT_REPEAT or _has_repeats(values)):
        # Prefer onsets from the same MATLAB struct, such as `mrk.pos` for the labels `mrk.y`.
        struct_name, _, _ = name.rpartition(".")
        in_same_struct = [
            (onsets_name, onsets)
            for onsets_name, onsets in matching_onsets
            if onsets_name.startswith(struct_name)
        ]
        onsets_name, onsets = (in_same_struct or matching_onsets)[0]
        markers = markers_from_labels(values, len(onsets), recording, content)
        _place_markers(markers, onsets_name, onsets, recording, content)
        return True
    if values.ndim == 2 and is_numeric(values) and min(values.shape) <= _MAX_EVENT_COLUMNS:
        _add_event_table(name, values, recording, content)
        return True
    return False


def _may_be_onsets(values: np.ndarray, n_times: int) -> bool:
    """Return whether `values` could be the event onsets of a signal with `n_times` samples.

    Onsets are a vector of mostly increasing numbers that is less than half as long as the signal.
    """
    if not is_numeric(values) or values.ndim > 1 or values.size >= n_times / 2:
        return False
    is_too_short_to_judge = values.size < 3
    return is_too_short_to_judge or _mostly_increases(values)


def _has_repeats(values: np.ndarray) -> bool:
    return len(np.unique(values)) < values.size


def _mostly_increases(values: np.ndarray) -> bool:
    return bool(np.mean(np.diff(values.astype(float)) >= 0) > 0.9)


def _place_markers(
    markers: list[Marker],
    name: str,
    onsets: np.ndarray,
    recording: ArrayRecording,
    content: Content,
) -> None:
    """Give each marker its onset in seconds, and store the markers in `content`.

    `onsets` contains the values of the variable `name`, one for each marker. A marker whose onset
    is NaN is dropped.
    """
    recording.use_variable_for("onsets", name, content)
    seconds = onsets_in_seconds(
        onsets.astype(float), name, recording.first_index, content, recording.config, recording.path
    )
    content.markers = [
        marker._replace(onset=onset)
        for marker, onset in zip(markers, seconds.tolist(), strict=True)
        if np.isfinite(onset)
    ]
    if _TRIAL_START_NAME.search(name):
        content.notes.append(
            f"time 0 of each trial is taken from the file's variable '{name}'. That variable may "
            "mark the start of a trial and not its cue. For example, in files from the BNCI "
            "database the cue comes 2 or 3 s later. If your cue is later too, set data.tmin to "
            "that delay in seconds."
        )


def _add_event_table(
    name: str, values: np.ndarray, recording: ArrayRecording, content: Content
) -> None:
    """Set `content.markers` from a matrix with a row for each event, or from its transpose.

    The columns are the onset, the code and perhaps others such as the duration, in any order.
    """
    rows = values if values.shape[1] <= _MAX_EVENT_COLUMNS else values.T
    columns = list(rows.T.astype(float))
    onset_column = _find_onset_column(columns)
    code_column = _find_code_column(columns, onset_column, set(recording.config.markers))
    if (onset_column, code_column) != (0, len(columns) - 1):
        content.notes.append(
            f"in the event table '{name}', column {onset_column + 1} is read as each event's time, "
            f"and column {code_column + 1} as its code."
        )
    seconds = onsets_in_seconds(
        columns[onset_column],
        name,
        first_sample=0,
        content=content,
        config=recording.config,
        origin=recording.path,
    )
    content.markers = list(map(Marker, as_texts(columns[code_column]), seconds.tolist()))


def _find_onset_column(columns: list[np.ndarray]) -> int:
    """Return the index of the column of an event table that most likely contains the onsets.

    Onsets increase and have a wide range. So this is the first increasing column whose range is at
    least 90% of the widest increasing column's range. If no column increases, the result is 0.
    """
    increasing = [index for index, column in enumerate(columns) if _mostly_increases(column)] or [0]
    widest = max(np.ptp(columns[index]) for index in increasing)
    return next(index for index in increasing if np.ptp(columns[index]) >= 0.9 * widest)


def _find_code_column(columns: list[np.ndarray], onset_column: int, requested: set[str]) -> int:
    """Return the index of the column of an event table that most likely contains the event codes.

    `requested` contains the markers in `data.events`. A column with those markers is preferred.
    """
    # MNE's events have the columns (sample, previous code, code). The previous code is mostly 0.
    is_mne_events = onset_column == 0 and len(columns) == 3 and np.mean(columns[1] == 0) > 0.5
    if is_mne_events:
        return 2

    def preference(index: int) -> tuple[int, ...]:
        """Return a sort key that is largest for the column most like event codes.

        The criteria, in order, are: more requested codes, whole numbers, more than one value, not
        all zeros, fewer distinct values, and a later position.
        """
        codes = set(as_texts(columns[index]))
        are_whole = not np.any(columns[index] % 1)
        return len(requested & codes), are_whole, len(codes) > 1, codes != {"0"}, -len(codes), index

    return max((index for index in range(len(columns)) if index != onset_column), key=preference)
