"""This module reads arrays of EEG that is already cut into trials: axes, labels and cue time."""

import re
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from mi_lightning.data.formats.arrays.labels import (
    is_trigger_channel,
    markers_from_labels,
    time_locked_markers,
)
from mi_lightning.data.formats.arrays.per_trial import (
    ID_FIELDS,
    check_length,
    is_meant_per_trial,
    suggests_subject_or_group,
)
from mi_lightning.data.formats.arrays.roles import (
    UNOPENED_PICKLE,
    ArrayRecording,
    NamedArray,
    as_array,
    as_texts,
    is_numeric,
    name_rank,
    pickle_error,
    suggests_role,
)
from mi_lightning.data.formats.arrays.timing import add_measured_rate, add_timestamps
from mi_lightning.data.formats.clock import trial_start_in_samples
from mi_lightning.data.formats.content import (
    Content,
    Marker,
    NoteOnUnusedData,
    SettingMismatchError,
)
from mi_lightning.data.formats.ragged import align_and_stack
from mi_lightning.errors import UserError, format_list

_AXES = ("trial", "channel", "time")
_TIMING_NAME = re.compile(
    r"(?i)base|before|offset|delay|onset|start|window|interval|cue|stim|trig|fix"
)
# EEGLAB and FieldTrip keep their own records in these structs.
_TOOLBOX_FIELD = re.compile(
    r"(?i)(^|[._])(ur\w+|cfg|etc|reject|grad|elec\w*|chan\w*|epoch|events?)\."
)


class _AxisOrder(NamedTuple):
    """The positions of the trial, channel and time axes in a stored array."""

    trial: int
    channel: int
    time: int


# The most common order comes first.
_AXIS_ORDERS = [
    _AxisOrder(trial=0, channel=1, time=2),
    _AxisOrder(trial=2, channel=1, time=0),
    _AxisOrder(trial=2, channel=0, time=1),
    _AxisOrder(trial=0, channel=2, time=1),
    _AxisOrder(trial=1, channel=0, time=2),
    _AxisOrder(trial=1, channel=2, time=0),
]


def fill_trials(recording: ArrayRecording, content: Content) -> dict[str, list[str]]:
    """Fill `content` with trials shaped (trial, channel, time), their labels and their timing.

    The timing is `content.trial_start_seconds`: the seconds from the cue to each trial's first
    sample.

    Args:
        recording: A list of trials or an array with three or more axes, and its variables.
        content: The result. The file's channel names and sampling rate must be set already.

    Returns:
        Each trial's subject, session and run, as far as the file provides them. An example for
        three trials is {"session": ["1", "1", "2"]}.
    """
    # `data.axes` may say that an axis of the array is the label, subject, session or run.
    values_from_axes: dict[str, list[str]] = {}
    if isinstance(recording.signal, list):
        _stack_trial_list(recording, content)
    else:
        if recording.config.axes:
            values_from_axes = _apply_configured_axes(recording, content)
        else:
            _apply_inferred_axes(recording, content)
        _set_trial_start(recording, content)
    _remove_trigger_channels(content)
    if "label" in values_from_axes:
        content.markers = [Marker(label) for label in values_from_axes["label"]]
    else:
        _add_labels(recording, content)

    ids = {axis: values for axis, values in values_from_axes.items() if axis != "label"}
    for id_field in ID_FIELDS:  # These are "subject", "session" and "run".
        # A variable that the user chose, as in `data.variables.subject`, is read by a later step.
        is_chosen_by_user = bool(recording.config.variable_for(id_field))
        if id_field not in ids and not is_chosen_by_user:
            values = _find_id_vector(id_field, recording, content)
            if values is not None:
                ids[id_field] = values
    return ids


def _find_id_vector(role: str, recording: ArrayRecording, content: Content) -> list[str] | None:
    """Return each trial's subject, session or run as text, or None if no vector provides it.

    `role` is "subject", "session" or "run". The vector is recognised by its name, such as
    `sessions`.

    Raises:
        UserError: If the vector was probably meant to have a value for each trial, but is too short
            or too long.
    """
    n_trials = len(content.signal)
    vectors = [
        (name, values) for name, values in recording.candidates_for(role) if values.ndim == 1
    ]
    vectors.sort(key=lambda vector: len(vector[1]) != n_trials)  # Those that fit come first.
    for name, values in vectors:
        if len(values) == n_trials or is_meant_per_trial(values, n_trials):
            check_length(name, values, n_trials, recording.path)
            recording.use_variable_for(role, name, content)
            return as_texts(values)
        note = f"the variable '{name}' is not used, because it lacks a value for each trial."
        content.notes.append(NoteOnUnusedData(note))
    return None


def unused_vectors(recording: ArrayRecording) -> dict[str, np.ndarray]:
    """Return, by name, the file's 1-D variables that are not used as labels, times and so on.

    The caller searches them for each trial's subject or group. Class names, flags for rejected
    trials, and the internal fields of EEGLAB and FieldTrip are excluded.

    Raises:
        UserError: If a variable seems to contain the trials' subjects or groups, but was saved with
            Python's `pickle`, which is unsafe to load.
    """
    vectors = {}
    for name, value in recording.variables.items():
        if value is UNOPENED_PICKLE and suggests_subject_or_group(name):
            raise pickle_error(recording.path, name)
        if name in recording.chosen_variables.values() or _TOOLBOX_FIELD.search(name):
            continue
        if suggests_role(name, "classes") or suggests_role(name, "bad_trial_flags"):
            continue
        values = as_array(value)
        if values.ndim == 1:
            vectors[name] = values
    return vectors


def unfold_trials(recording: ArrayRecording, content: Content) -> np.ndarray:
    """Reshape a matrix that contains several trials into an array with three axes.

    For example, with `data.axes=[channel,trial,time]`, a matrix of shape (22, 5000) with 10 labels
    becomes (22, 10, 500).

    Args:
        recording: A signal with two axes. The number of its labels gives the number of trials.
        content: Only its channel names are used, to count the channels.

    Returns:
        The signal with the three axes of `data.axes`, in that order. The signal is returned
        unchanged if `data.axes` is not trial, channel and time in some order, if the file may give
        the times of its events, or if the sizes do not fit.
    """
    signal, axes = recording.signal, list(recording.config.axes or ())
    candidates = recording.label_candidates()
    if set(axes) != set(_AXES) or not candidates:
        return signal
    _, labels = candidates[0]
    # If the file gives event times, the signal is continuous and must not be reshaped. Such times
    # may be a variable of their own, or a column beside the labels.
    may_have_event_times = labels.ndim > 1 or recording.candidate_names("onsets")
    if may_have_event_times:
        return signal

    n_trials = labels.size
    n_rows, n_columns = signal.shape
    each_row_is_trial = n_rows == n_trials  # Such a row has all channels and all times.
    if axes[0] == "channel":
        n_channels = n_rows
    elif axes[-1] == "channel" and not each_row_is_trial:
        n_channels = n_columns
    else:  # The channels share an axis with the times, so the shape does not show their number.
        n_channels = len(content.channels or recording.config.channels or ())
    if not n_channels:
        return signal
    n_times, remainder = divmod(signal.size, n_trials * n_channels)
    sizes = {"trial": n_trials, "channel": n_channels, "time": n_times}
    shape = [sizes[axis] for axis in axes]
    # One axis of the matrix must stay as it is, while the other one is divided into two axes.
    divides_only_one_axis = shape[0] == n_rows or shape[-1] == n_columns
    if remainder == 0 and n_times > 1 and divides_only_one_axis:
        return signal.reshape(shape)
    return signal


def _remove_trigger_channels(content: Content) -> None:
    """Remove the channels whose values look like trigger codes, if the channels have no names.

    Such a channel would reveal the labels to a model.
    """
    if content.channels:
        return
    channels = content.signal.swapaxes(0, 1)
    rows = [row for row, values in enumerate(channels) if is_trigger_channel(values)]
    if 0 < len(rows) < len(channels):
        content.signal = np.delete(content.signal, rows, axis=1)
        content.notes.append(
            "these channels (counted from 1) contain event codes, so they are not used as EEG: "
            f"{format_list(row + 1 for row in rows)}."
        )


def _apply_configured_axes(recording: ArrayRecording, content: Content) -> dict[str, list[str]]:
    """Set `content.signal` to (trial, channel, time), from an array with the axes in `data.axes`.

    All axes except channel and time are merged into the trial axis. For example, an array (label,
    trial, channel, time) with 2 labels and 10 trials becomes 20 trials.

    Returns:
        Each trial's position along any label, subject, session or run axis, by the axis's name.
    """
    axes: list[str] = list(recording.config.axes or ())
    content.used_settings.add("axes")
    if len(axes) != recording.signal.ndim:
        raise SettingMismatchError(
            f"data.axes lists {len(axes)} axes, but '{recording.signal_name}' of {recording.path} "
            f"has the shape {recording.signal.shape}. List one name for each axis, as in "
            "'data.axes=[trial,channel,time]' for three axes.",
            "axes",
        )
    outer_axes = [axis for axis in axes if axis not in ("channel", "time")]
    order = [axes.index(axis) for axis in (*outer_axes, "channel", "time")]
    signal = recording.signal.transpose(order)
    content.signal = signal.reshape(-1, *signal.shape[-2:])
    first = recording.first_index
    positions = list(product(*(range(first, first + size) for size in signal.shape[:-2])))
    return {
        axis: [str(position[index]) for position in positions]
        for index, axis in enumerate(outer_axes)
        if axis != "trial"
    }


def _apply_inferred_axes(recording: ArrayRecording, content: Content) -> None:
    """Guess the order of the array's axes, and set `content.signal` to (trial, channel, time).

    The channel axis must be as long as the list of channel names. The time stamps and the labels
    identify the time axis and the trial axis in the same way. If several orders are still possible,
    the longest axis is assumed to be time.
    """
    shape, channels = recording.signal.shape, content.channels
    if len(shape) > 3:
        raise UserError(
            f"{recording.path}: '{recording.signal_name}' has the shape {shape}, with more than "
            "three axes. Name its axes in order, as in 'data.axes=[label,trial,channel,time]'. An "
            "axis can also be subject, session or run."
        )
    if channels:
        orders = [order for order in _AXIS_ORDERS if shape[order.channel] == len(channels)]
    else:
        orders = [order for order in _AXIS_ORDERS if shape[order.channel] <= shape[order.time]]
    if not orders:
        raise UserError(
            f"{recording.path} has {len(channels or ())} channel names, but the signal has the "
            f"shape {shape}, with no axis of that length. Correct the names, or set "
            "data.variables.channels to the variable that contains the right names."
        )
    orders = _keep_matching_orders(orders, shape, "time", recording.candidates_for("time"))
    orders = _keep_matching_orders(orders, shape, "trial", recording.label_candidates())
    n_times = max(shape[order.time] for order in orders)
    orders = [order for order in orders if shape[order.time] == n_times]
    # Of the remaining orders, prefer one with as many channels as `data.channels` lists.
    n_listed_channels = len(recording.config.channels or ())
    preferred = [order for order in orders if shape[order.channel] == n_listed_channels]
    best = (preferred or orders)[0]
    if len(orders) > 1:
        name_by_position = {best.trial: "trial", best.channel: "channel", best.time: "time"}
        axes = ",".join(name_by_position[position] for position in range(3))
        content.notes.append(
            f"the signal has the shape {shape}, so the order of its axes is unclear. It is read as "
            f"'data.axes=[{axes}]'. If that is wrong, set data.axes to the right order."
        )
    content.signal = recording.signal.transpose(best)


def _keep_matching_orders(
    orders: list[_AxisOrder],
    shape: tuple[int, ...],
    axis_name: str,
    variables: Iterable[NamedArray],
) -> list[_AxisOrder]:
    """Narrow down the possible axis orders of an array, using the lengths of other variables.

    For example, let `axis_name` be "trial", and let a variable hold 40 labels. An order is then
    kept only if its trial axis has the length 40 in `shape`. The first variable that matches any
    order decides. If none matches, all orders are kept.
    """
    for _, values in variables:
        for length in values.shape:
            matching = [order for order in orders if shape[getattr(order, axis_name)] == length]
            if matching:
                return matching
    return orders


def _stack_trial_list(recording: ArrayRecording, content: Content) -> None:
    """Stack a list of trials into `content.signal`, shaped (trial, channel, time).

    `recording` holds the file's raw variables, and `content` is the result that is being filled.
    If the file has a time vector for each trial, the trials are aligned on their time 0, and a
    missing sampling rate is measured from those times.
    """
    trials = recording.signal
    if _channel_axis_of_trials(recording, content) != 0:
        trials = [trial.T for trial in trials]
    if len({trial.shape[:-1] for trial in trials}) > 1:
        raise UserError(
            f"{recording.path}: the trials of '{recording.signal_name}' differ in their number of "
            "channels. Save the same channels for every trial."
        )
    # Where each trial starts: -50 means 50 samples before its time 0.
    start_samples = [0.0] * len(trials)
    for name in recording.candidate_names("time"):
        times = recording.variables[name]
        if isinstance(times, list) and list(map(np.size, times)) == [t.shape[1] for t in trials]:
            start_samples = [trial_start_in_samples(trial_times) for trial_times in times]
            recording.use_variable_for("time", name, content)  # Adds it to `chosen_variables`.
            content.timestamps = times[0]
            break
    add_measured_rate(recording, content)
    align_and_stack(trials, start_samples, content, recording.config)
    has_time_vectors = "time" in recording.chosen_variables
    if not has_time_vectors:
        _set_trial_start(recording, content)


def _channel_axis_of_trials(recording: ArrayRecording, content: Content) -> int:
    """Return the channel axis, 0 or 1, of trials that are stored as a list of matrices.

    `data.axes` decides, if it is set. Otherwise the channel axis is the one with the same length in
    all trials. If that is true of both axes, it is the axis as long as the list of channel names,
    or else the shorter axis.
    """
    axes = [axis for axis in recording.config.axes or () if axis != "trial"]
    if axes:
        content.used_settings.add("axes")
        return axes.index("channel")
    trials = recording.signal
    constant_axes = []
    for axis in (0, 1):
        # A slice is used, because an empty or damaged trial may lack the axis.
        lengths = {np.shape(trial)[axis : axis + 1] for trial in trials}
        if len(lengths) == 1:
            constant_axes.append(axis)
    shape, n_names = trials[0].shape, len(content.channels or ())
    matching_names = [axis for axis in constant_axes if shape[axis] == n_names]
    possible_axes = matching_names or constant_axes or [0]
    return min(possible_axes, key=lambda axis: shape[axis])


def _set_trial_start(recording: ArrayRecording, content: Content) -> None:
    """Set `content.trial_start_seconds`, the seconds from the cue to each trial's first sample.

    The value comes from a variable such as `tmin`, from a variable such as `cue`, or from the time
    stamps. If the file has none of these, the value stays 0.
    """
    add_timestamps(recording, content)
    sfreq = content.effective_sfreq(recording.config)
    # A positive value is trusted only in `tmin` and `xmin`. In a variable such as `t0`, it may be
    # the time of day.
    starts = [
        value
        for name, value in _scalar_candidates(recording, "trial_start")
        if value < 0 or _is_tmin_or_xmin(name)
    ]
    cues = _scalar_candidates(recording, "cue")
    if starts:
        content.trial_start_seconds = starts[0]
    elif cues:
        name, value = cues[0]
        is_in_samples = "sample" in name.lower() or value > content.signal.shape[-1] / sfreq
        seconds = abs(value) / sfreq if is_in_samples else abs(value)
        content.trial_start_seconds = -seconds
        content.notes.append(
            f"the cue is {seconds:g} s after the start of each trial, according to '{name}'."
        )
    elif content.timestamps is not None:
        _set_trial_start_from_timestamps(content.timestamps, recording, content)
    else:
        _note_ignored_timing(recording, content)


def _set_trial_start_from_timestamps(
    timestamps: np.ndarray, recording: ArrayRecording, content: Content
) -> None:
    """Set `content.trial_start_seconds` to a trial's first time stamp, if that is plausible.

    Time stamps are normally 0 at the cue, so a first stamp of -0.5 s means 0.5 s before the cue.
    But if the first stamp is later than both 0 and `data.tmin` (the start that the user wants),
    their 0 is probably not the cue. Then they are ignored, with a note.
    """
    sfreq = content.effective_sfreq(recording.config)
    start_seconds = trial_start_in_samples(timestamps) / sfreq
    half_sample = 0.5 / sfreq
    includes_cue = start_seconds <= 0
    includes_wanted_start = start_seconds - half_sample <= recording.config.tmin
    if includes_cue or includes_wanted_start:
        content.trial_start_seconds = start_seconds
        return
    content.notes.append(
        "the cue is assumed to be at the first sample of each trial. Normally the cue is where the "
        f"time stamps in '{recording.chosen_variables['time']}' are 0. But they only start at "
        f"{start_seconds:g} s, so the trials would lack the start that data.tmin asks for "
        f"({recording.config.tmin:g} s). If time stamp 0 really is the cue, set data.tmin to "
        f"{start_seconds:g} or later."
    )


def _is_tmin_or_xmin(name: str) -> bool:
    """Return whether `name` is `tmin` or `xmin`, as MNE and EEGLAB call a trial's start time."""
    # `name_rank` also accepts forms such as `EEG.xmin` and `t_min`. It returns the name's position
    # in a list of usual names, which begins with `tmin` and `xmin`.
    tmin_rank, xmin_rank = 0, 1
    return name_rank(name, "trial_start") in (tmin_rank, xmin_rank)


def _scalar_candidates(recording: ArrayRecording, role: str) -> list[tuple[str, float]]:
    """Return the name and value of each single-number variable whose name suggests `role`.

    For example, the name `tmin` suggests the role "trial_start".
    """
    return [
        (name, float(values))
        for name, values in recording.candidates_for(role)
        if is_numeric(values) and not values.ndim
    ]


def _note_ignored_timing(recording: ArrayRecording, content: Content) -> None:
    """Add a note if an unused variable such as `baseline` suggests that the cue comes later.

    Without other information, the cue is assumed to be at each trial's first sample.
    """
    ignored = [
        f"{name}={values}"
        for name, values in recording.unrecognised_variables()
        if is_numeric(values) and values.size in (1, 2) and _TIMING_NAME.search(name)
    ]
    if ignored:
        variables = "a variable" if len(ignored) == 1 else "variables"
        verb = "is" if len(ignored) == 1 else "are"
        content.notes.append(
            f"time 0 is the first sample of each trial. The file has {variables} that may describe "
            f"the timing, but {verb} not used: {format_list(ignored, 5)}. If the cue comes later, "
            "set data.tmin to the seconds from the first sample to the cue."
        )


def _add_labels(recording: ArrayRecording, content: Content) -> None:
    """Set `content.markers` to one marker for each trial, which holds that trial's label.

    `recording` holds the file's raw variables. Those that may be labels are tried in turn, until
    one fits the trials. A variable fits if it has a label for each trial, or if it lists EEGLAB
    events whose latencies (times in samples) show which trial each event is in.
    """
    n_trials, _, n_times = content.signal.shape
    candidates = recording.label_candidates()
    for name, values in candidates:
        struct_name, _, _ = name.rpartition(".")
        latencies = as_array(recording.variables.get(f"{struct_name}.latency", []))
        has_latencies = latencies.size == values.size
        has_label_per_trial = values.ndim < 3 and n_trials in np.atleast_1d(values).shape
        if has_latencies and _latencies_fit_trials(latencies, n_trials, n_times):
            seconds_before_cue = -content.trial_start_seconds
            cue_sample = seconds_before_cue * content.effective_sfreq(recording.config)
            samples = latencies - 1  # MATLAB counts from 1.
            content.markers = time_locked_markers(
                as_texts(values), samples, (n_trials, n_times), cue_sample
            )
            recording.use_variable_for("labels", name, content)
        elif has_label_per_trial:
            recording.use_variable_for("labels", name, content)
            content.markers = markers_from_labels(values, n_trials, recording, content)
            if has_latencies:
                content.notes.append(
                    f"the events of '{name}' are matched to the trials in order: the first event "
                    "labels the first trial, and so on. The events' latencies (times) are ignored, "
                    "because they do not fit the cut trials."
                )
        if content.markers:
            return
    # A signal with a name such as `left_hand` needs no labels, because its name is the label.
    if not candidates or recording.signal_name_is_label:
        return
    # No candidate fits the trials. That is an error if the user chose a variable, or if one is
    # named like labels. A candidate whose values merely look like labels is dropped silently.
    is_named_like_labels = bool(recording.candidate_names("labels"))
    if is_named_like_labels:
        name, values = candidates[0]
        raise SettingMismatchError(
            f"{recording.path}: the signal was read as {n_trials} trials, with the shape "
            f"{content.signal.shape}, but '{name}' contains {values.size} labels. If those are not "
            "the labels, set data.variables.labels to the right variable. If the axes were "
            "misread, list them in their stored order, as in 'data.axes=[channel,time,trial]'.",
            "axes",
        )


def _latencies_fit_trials(latencies: np.ndarray, n_trials: int, n_times: int) -> bool:
    """Return whether EEGLAB's event latencies refer to the cut trials of `n_times` samples each.

    EEGLAB counts latencies in samples from 1, as if all trials were joined end to end. So the
    largest latency should fall in the last trial. If it falls later, the latencies refer to the
    continuous recording from which the trials were cut.
    """
    last_event_in_trials = latencies.max() / n_times
    one_sample_in_trials = 1 / n_times
    return bool(n_trials - 1 < last_event_in_trials <= n_trials + one_sample_in_trials)
