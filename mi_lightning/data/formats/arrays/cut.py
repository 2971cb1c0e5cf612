"""This module reads trials that are already cut: their axes, their labels and their cue's time."""

import re
from collections.abc import Iterable
from itertools import product

import numpy as np

from mi_lightning.data.formats import clock, ragged
from mi_lightning.data.formats.arrays.labels import (
    is_trigger_channel,
    markers_from_labels,
    time_locked_markers,
)
from mi_lightning.data.formats.arrays.per_trial import (
    ID_FIELDS,
    check_length,
    seems_per_trial,
    suggests_subject_or_group,
)
from mi_lightning.data.formats.arrays.roles import (
    PICKLED,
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
from mi_lightning.data.formats.content import Content, Marker, SettingMismatchError, UnusedNote
from mi_lightning.errors import UserError, format_list

_AXES = ("trial", "channel", "time")
_TRIAL, _CHANNEL, _TIME = range(3)
# Each order says where the trial, channel and time axes are stored. The most common comes first.
_AXIS_ORDERS = [(0, 1, 2), (2, 1, 0), (2, 0, 1), (0, 2, 1), (1, 0, 2), (1, 2, 0)]
_TIMING_NAME = re.compile(
    r"(?i)base|before|offset|delay|onset|start|window|interval|cue|stim|trig|fix"
)
# EEGLAB and FieldTrip keep their own records in these structs.
_TOOLBOX_FIELD = re.compile(
    r"(?i)(^|[._])(ur\w+|cfg|etc|reject|grad|elec\w*|chan\w*|epoch|events?)\."
)


def fill_trials(recording: ArrayRecording, content: Content) -> dict[str, list[str]]:
    """Fill `content` with trials shaped (trial, channel, time), their labels and their start.

    Args:
        recording: A list of trials or an array with three or more axes, and its variables.
        content: The result. It has the file's channel names and rate already, if there are any.

    Returns:
        Each trial's subject, session and run, as far as the file gives them.
    """
    ids: dict[str, list[str]] = {}
    if isinstance(recording.signal, list):
        _stack_trial_list(recording, content)
    else:
        if recording.config.axes:
            ids = _apply_configured_axes(recording, content)
        else:
            _apply_inferred_axes(recording, content)
        _set_trial_start(recording, content)
    _remove_trigger_channels(content)
    if "label" in ids:
        content.markers = list(map(Marker, ids.pop("label")))
    else:
        _add_labels(recording, content)
    for role in ID_FIELDS:
        # A vector that the user named is applied later, by `split_by_ids`.
        if role not in ids and not recording.config.variable_for(role):
            values = _find_id_vector(role, recording, content)
            if values is not None:
                ids[role] = values
    return ids


def _find_id_vector(role: str, recording: ArrayRecording, content: Content) -> list[str] | None:
    """Return each trial's subject, session or run from a vector named for that `role`, if any."""
    n_trials = len(content.signal)
    vectors = [(name, values) for name, values in recording.candidates(role) if values.ndim == 1]
    vectors.sort(key=lambda vector: len(vector[1]) != n_trials)  # Those that fit come first.
    for name, values in vectors:
        if len(values) == n_trials or seems_per_trial(values, n_trials):
            check_length(name, values, n_trials, recording.path)
            recording.assign(role, name, content)
            return as_texts(values)
        note = f"'{name}' is not used, because it does not have a value for each trial."
        content.notes.append(UnusedNote(note))
    return None


def unused_vectors(recording: ArrayRecording) -> dict[str, np.ndarray]:
    """Return by name the vectors of `recording` that have no role yet, except a toolbox's records.

    Raises:
        UserError: If a variable that seems to give the trials' subjects or groups is a pickle.
    """
    vectors = {}
    for name, value in recording.variables.items():
        if value is PICKLED and suggests_subject_or_group(name):
            raise pickle_error(recording.path, name)
        if name in recording.assigned.values() or _TOOLBOX_FIELD.search(name):
            continue
        if suggests_role(name, "classes") or suggests_role(name, "rejected"):
            continue
        values = as_array(value)
        if values.ndim == 1:
            vectors[name] = values
    return vectors


def unfold_trials(recording: ArrayRecording, content: Content) -> np.ndarray:
    """Reshape a matrix in which two axes are merged, as when trials lie end to end.

    Args:
        recording: A signal with two axes. The number of its labels gives the number of trials.
        content: It has the file's channel names, if there are any.

    Returns:
        The signal with the three axes of `data.axes`, in that order. If `data.axes` is something
        else or the sizes do not fit, the signal is returned unchanged.
    """
    signal, axes = recording.signal, list(recording.config.axes or ())
    candidates = recording.label_candidates()
    if set(axes) != set(_AXES) or not candidates:
        return signal
    _, labels = candidates[0]
    if labels.ndim > 1 or recording.names_for("onsets"):
        return signal

    n_trials = labels.size
    if axes[0] == "channel":
        n_channels = signal.shape[0]
    elif axes[-1] == "channel" and len(signal) != n_trials:
        n_channels = signal.shape[1]
    else:
        n_channels = len(content.channels or recording.config.channels or ())
    if not n_channels:
        return signal
    n_times, remainder = divmod(signal.size, n_trials * n_channels)
    sizes = {"trial": n_trials, "channel": n_channels, "time": n_times}
    shape = [sizes[axis] for axis in axes]
    keeps_an_axis = shape[0] == signal.shape[0] or shape[-1] == signal.shape[1]
    if remainder == 0 and n_times > 1 and keeps_an_axis:
        return signal.reshape(shape)
    return signal


def _remove_trigger_channels(content: Content) -> None:
    """Remove unnamed channels that hold trigger codes, which would reveal the labels to a model."""
    if content.channels:
        return
    channels = content.signal.swapaxes(0, 1)
    rows = [row for row, values in enumerate(channels) if is_trigger_channel(values)]
    if 0 < len(rows) < len(channels):
        content.signal = np.delete(content.signal, rows, axis=1)
        content.notes.append(
            "these channels hold codes, so they are left out of the signal: "
            f"{format_list(row + 1 for row in rows)}."
        )


def _apply_configured_axes(recording: ArrayRecording, content: Content) -> dict[str, list[str]]:
    """Set the signal by `data.axes`, merging all axes except channel and time into the trials.

    Returns:
        Each trial's position along any label, subject, session or run axis, by the axis's name.
    """
    axes: list[str] = list(recording.config.axes or ())
    content.used_keys.add("axes")
    if len(axes) != recording.signal.ndim:
        raise SettingMismatchError(
            f"data.axes names {len(axes)} axes, but '{recording.signal_name}' of {recording.path} "
            f"has the shape {recording.signal.shape}. Give one name for each axis.",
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
    """Set the signal to (trial, channel, time), inferring the axes from the other variables.

    The numbers of channel names, time stamps and labels each rule out some orders. Among the rest,
    time is taken to be the longest axis.
    """
    shape, channels = recording.signal.shape, content.channels
    if len(shape) > 3:
        raise UserError(
            f"{recording.path}: '{recording.signal_name}' has the shape {shape}, with more than "
            "three axes. Name its axes in order, as in 'data.axes=[label,trial,channel,time]'. An "
            "axis can also be subject, session or run."
        )
    if channels:
        orders = [order for order in _AXIS_ORDERS if shape[order[_CHANNEL]] == len(channels)]
    else:
        orders = [order for order in _AXIS_ORDERS if shape[order[_CHANNEL]] <= shape[order[_TIME]]]
    if not orders:
        raise UserError(
            f"{recording.path} names {len(channels or ())} channels, but its signal has the shape "
            f"{shape}. Correct the names, or set data.variables.channels to the right variable."
        )
    orders = _narrow_orders(orders, shape, _TIME, recording.candidates("time"))
    orders = _narrow_orders(orders, shape, _TRIAL, recording.label_candidates())
    n_requested = len(recording.config.channels or ())
    best = max(orders, key=lambda o: (shape[o[_TIME]], shape[o[_CHANNEL]] == n_requested))
    is_ambiguous = sum(shape[order[_TIME]] == shape[best[_TIME]] for order in orders) > 1
    if is_ambiguous:
        axes = ",".join(_AXES[best.index(axis)] for axis in range(3))
        content.notes.append(
            f"the signal has the shape {shape}, and its axes are taken to be 'data.axes=[{axes}]'."
        )
    content.signal = recording.signal.transpose(best)


def _narrow_orders(
    orders: list[tuple[int, int, int]],
    shape: tuple[int, ...],
    axis: int,
    variables: Iterable[NamedArray],
) -> list[tuple[int, int, int]]:
    """Keep the orders in which `axis` is as long as the first variable that fits, if any does."""
    for _, values in variables:
        for length in values.shape:
            fitting = [order for order in orders if shape[order[axis]] == length]
            if fitting:
                return fitting
    return orders


def _stack_trial_list(recording: ArrayRecording, content: Content) -> None:
    """Stack a list of trials, aligned by a list of their time vectors if the file has one."""
    trials = recording.signal
    if _channel_axis_of_trials(recording, content) != 0:
        trials = [trial.T for trial in trials]
    if len({trial.shape[:-1] for trial in trials}) > 1:
        raise UserError(
            f"{recording.path}: the trials of '{recording.signal_name}' differ in their number of "
            "channels. Save the same channels for every trial."
        )
    starts = [0.0] * len(trials)
    for name in recording.names_for("time"):
        times = recording.variables[name]
        if isinstance(times, list) and list(map(np.size, times)) == [t.shape[1] for t in trials]:
            starts = [clock.trial_start_in_samples(trial_times) for trial_times in times]
            recording.assign("time", name, content)
            content.timestamps = times[0]
            break
    add_measured_rate(recording, content)
    ragged.stack(trials, starts, content, recording.config)
    if "time" not in recording.assigned:
        _set_trial_start(recording, content)


def _channel_axis_of_trials(recording: ArrayRecording, content: Content) -> int:
    """Return which axis of each trial in a list is the channel axis.

    Unless `data.axes` says, it is an axis with the same size in all trials. If both are, it is the
    one that fits the channel names, or else the shorter.
    """
    axes = [axis for axis in recording.config.axes or () if axis != "trial"]
    if axes:
        content.used_keys.add("axes")
        return axes.index("channel")
    trials = recording.signal
    constant = [a for a in (0, 1) if len({np.shape(trial)[a : a + 1] for trial in trials}) == 1]
    shape, n_names = trials[0].shape, len(content.channels or ())
    return min(constant or [0], key=lambda axis: (shape[axis] != n_names, shape[axis]))


def _set_trial_start(recording: ArrayRecording, content: Content) -> None:
    """Set the seconds from the cue to each trial's first sample, if the file gives them.

    They may come from a variable such as `tmin`, from one such as `cue`, or from the time stamps.
    """
    add_timestamps(recording, content)
    sfreq = content.effective_sfreq(recording.config)
    # `tmin` and `xmin` have the ranks 0 and 1. A positive `t0` may be the time of day instead.
    starts = [
        value
        for name, value in _scalar_candidates(recording, "start")
        if value < 0 or name_rank(name, "start") in (0, 1)
    ]
    cues = _scalar_candidates(recording, "cue")
    if starts:
        content.start = starts[0]
    elif cues:
        name, value = cues[0]
        is_in_samples = "sample" in name.lower() or value > content.signal.shape[-1] / sfreq
        seconds = abs(value) / sfreq if is_in_samples else abs(value)
        content.start = -seconds
        content.notes.append(f"the cue is {seconds:g} s into each trial, according to '{name}'.")
    elif content.timestamps is not None:
        start = clock.trial_start_in_samples(content.timestamps) / sfreq
        if start <= 0 or recording.config.tmin >= start - 0.5 / sfreq:
            content.start = start
        else:
            content.notes.append(
                f"according to '{recording.assigned['time']}', the trials start at {start:g} s, "
                "which is later than data.tmin. Time is counted from their first sample instead."
            )
    else:
        _note_ignored_timing(recording, content)


def _scalar_candidates(recording: ArrayRecording, role: str) -> list[tuple[str, float]]:
    """Return the name and the value of each single number that may have `role`."""
    return [
        (name, float(values))
        for name, values in recording.candidates(role)
        if is_numeric(values) and not values.ndim
    ]


def _note_ignored_timing(recording: ArrayRecording, content: Content) -> None:
    """Point out variables such as `baseline`, which suggest that the cue is not at the start."""
    ignored = [
        f"{name}={values}"
        for name, values in recording.without_role()
        if is_numeric(values) and values.size in (1, 2) and _TIMING_NAME.search(name)
    ]
    if ignored:
        content.notes.append(
            "time 0 is each trial's first sample. These variables are not used: "
            f"{format_list(ignored, 5)}. If the cue comes later, set data.tmin."
        )


def _add_labels(recording: ArrayRecording, content: Content) -> None:
    """Give each trial a marker, from the likeliest variable of labels that fits."""
    n_trials, _, n_times = content.signal.shape
    candidates = recording.label_candidates()
    for name, values in candidates:
        struct = name.rpartition(".")[0]
        latencies = as_array(recording.variables.get(f"{struct}.latency", []))
        has_latencies = latencies.size == values.size
        # EEGLAB counts latencies through all epochs, so the largest is in the last epoch. A larger
        # one refers to the continuous recording.
        if has_latencies and n_trials - 1 < latencies.max() / n_times <= n_trials + 1 / n_times:
            cue_sample = -content.start * content.effective_sfreq(recording.config)
            content.markers = time_locked_markers(
                as_texts(values), latencies - 1, (n_trials, n_times), cue_sample
            )
        elif n_trials in (values.shape or (1,)) and values.ndim < 3:
            recording.assign("labels", name, content)
            content.markers = markers_from_labels(values, n_trials, recording, content)
            if has_latencies:
                content.notes.append(f"the events of '{name}' are matched to the trials in order.")
        if content.markers:
            recording.assign("labels", name, content)
            return
    if candidates and recording.names_for("labels") and not recording.is_one_class:
        name, values = candidates[0]
        raise SettingMismatchError(
            f"{recording.path}: the signal has the shape {content.signal.shape}, which does not "
            f"fit the {values.size} labels of '{name}'. Name the right variables in "
            "data.variables, or the order of the signal's axes in data.axes.",
            "axes",
        )
