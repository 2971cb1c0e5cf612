"""This module orients a continuous signal that is stored as a matrix, and finds its events."""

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
_TRIAL_START_NAME = re.compile(r"(?i)(^|\.)(trial_?(start\w*)?|trig)$")


def fill_continuous(recording: ArrayRecording, content: Content) -> None:
    """Fill `content` with a continuous signal, its time stamps and its markers.

    Args:
        recording: A signal with two axes, in either order, and its variables.
        content: The result. It has the file's channel names and rate already, if there are any.
    """
    signal, axes = recording.signal, recording.config.axes
    if axes and len(axes) != 2:
        raise SettingMismatchError(
            f"data.axes names {len(axes)} axes, but '{recording.signal_name}' of {recording.path} "
            f"has the shape {signal.shape}. Give one name for each axis.",
            "axes",
        )
    if axes:
        content.used_keys.add("axes")
        time_is_first = axes[0] == "time"
    elif content.channels:
        time_is_first = len(signal) != len(content.channels)
    else:
        time_is_first = len(signal) > signal.shape[1]
    content.signal = signal.T if time_is_first else signal
    add_timestamps(recording, content)
    has_label_row = _extract_clock_and_trigger_rows(recording, content)
    if not has_label_row:
        _add_events(recording, content)
    content.gaps = [marker.onset for marker in content.markers if marker.text == "boundary"]


def _extract_clock_and_trigger_rows(recording: ArrayRecording, content: Content) -> bool:
    """Use and remove the rows of the signal that hold a clock or triggers.

    Simulink and BrainFlow save both as rows of the signal.

    Returns:
        Whether one of the rows gave the markers.
    """
    signal, requested = content.signal, recording.config.variable_for("labels")
    names = content.channels or [str(row + 1) for row in range(len(signal))]
    if len(names) != len(signal):
        return False
    clock_rows, trigger_rows = _find_clock_and_trigger_rows(signal, content.channels)
    if clock_rows and content.timestamps is None:
        content.timestamps = signal[clock_rows[-1]].astype(float)
        recording.assigned["time"] = f"row {clock_rows[-1] + 1}"
        add_measured_rate(recording, content)

    label_rows = []
    if requested:
        if requested not in recording.variables:
            label_rows = [row for row, name in enumerate(names) if name == requested]
    elif not any(values.size > 1 for _, values in recording.candidates("labels")):
        label_rows = trigger_rows[-1:]
    for row in label_rows:
        content.markers = column_markers(signal[row], content.effective_sfreq(recording.config))
        content.used_keys.add("variables.labels")
        content.notes.append(
            f"the labels are read from channel {names[row]}. To use another channel, set "
            "data.label_column."
        )

    removed = sorted({*clock_rows, *trigger_rows, *label_rows})
    if removed:
        content.signal = np.delete(signal, removed, axis=0)
        if content.channels:
            content.channels = np.delete(names, removed).tolist()
        if np.size(content.microvolts) == len(signal):
            content.microvolts = np.delete(content.microvolts, removed)
        content.notes.append(
            "these channels hold times or codes, so they are left out of the signal: "
            f"{format_list(names[row] for row in removed)}."
        )
    return bool(label_rows)


def _find_clock_and_trigger_rows(
    signal: np.ndarray, channels: list[str] | None
) -> tuple[list[int], list[int]]:
    """Return the clock rows and the trigger rows: by name, or by their values if they have none."""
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
    """Set the markers from the likeliest labels that fit, or else from onsets alone."""
    labels = recording.label_candidates()
    onsets = _onset_candidates(recording, labels, content.signal.shape[-1])
    for index, (name, values) in enumerate(labels):
        recording.assign("labels", name, content)
        if _try_labels(name, values, onsets, recording, content):
            return
        is_single_label = not values.ndim and values.dtype.kind in "Uiuf"
        if is_single_label and index == 0 and not onsets:  # It labels the whole signal.
            seconds = content.signal.shape[-1] / content.effective_sfreq(recording.config)
            content.markers = [Marker(as_texts(values)[0], 0.0, seconds)]
            return
        del recording.assigned["labels"]

    if onsets and (recording.is_one_class or not labels):
        name, values = onsets[0]
        _place_markers([Marker("")] * len(values), name, values, recording, content)
        if len(content.markers) == 1 and suggests_role(name, "cue"):
            content.cue_time = content.markers[0].onset
    elif labels and recording.names_for("labels") and not recording.is_one_class:
        name, values = labels[0]
        raise UserError(
            f"{recording.path}: the labels '{name}' have the shape {values.shape}, which does not "
            f"fit a continuous signal of shape {content.signal.shape}. Give a label for each "
            "sample, or rows of (sample, code), or name the labels' onsets in "
            "data.variables.onsets. If trials lie end to end, name the axes in order, as in "
            "'data.axes=[channel,trial,time]'. If each row is a trial, also set data.channels."
        )


def _onset_candidates(
    recording: ArrayRecording, labels: list[NamedArray], n_times: int
) -> list[NamedArray]:
    """Return the vectors that may hold event onsets, the likeliest first."""
    named = [
        (name, values.ravel())
        for name, values in recording.candidates("onsets")
        if _may_be_onsets(values, n_times)
    ]
    if not labels or any(values.size > 1 for _, values in named):
        return named
    # Accept a vector of any name if it is the only increasing one that is as long as the labels.
    _, likeliest_labels = labels[0]
    increasing = [
        (name, values)
        for name, values in recording.without_role()
        if values.shape == likeliest_labels.shape
        and _may_be_onsets(values, n_times)
        and len(np.unique(values)) == values.size > 4
    ]
    return increasing if len(increasing) == 1 else named


def _try_labels(
    name: str,
    values: np.ndarray,
    onset_candidates: list[NamedArray],
    recording: ArrayRecording,
    content: Content,
) -> bool:
    """Set the markers from one variable of labels if its shape fits, and return whether it did.

    It may have a label for each sample, have a label for each onset, or be a table of events.
    """
    n_times, sfreq = content.signal.shape[-1], content.effective_sfreq(recording.config)
    if values.shape == (n_times,):
        content.markers = column_markers(values, sfreq)
        return True
    if is_one_hot(values) and n_times in values.shape:
        rows = values if len(values) == n_times else values.T
        codes = np.where(rows.any(1), rows.argmax(1) + 1, 0)
        content.markers = column_markers(codes, sfreq)
        content.notes.append("the one-hot labels are numbered from 1.")
        return True

    fitting = [
        (onsets_name, onsets)
        for onsets_name, onsets in onset_candidates
        if onsets_name != name and len(onsets) in (values.shape or (1,))
    ]
    # Many values that are all different are not class codes.
    if fitting and (values.size <= 8 or len(np.unique(values)) < values.size):
        struct = name.rpartition(".")[0]
        in_same_struct = [pair for pair in fitting if pair[0].startswith(struct)]
        onsets_name, onsets = (in_same_struct or fitting)[0]
        markers = markers_from_labels(values, len(onsets), recording, content)
        _place_markers(markers, onsets_name, onsets, recording, content)
        return True
    if values.ndim == 2 and is_numeric(values) and min(values.shape) <= _MAX_EVENT_COLUMNS:
        _add_event_table(name, values, recording, content)
        return True
    return False


def _may_be_onsets(values: np.ndarray, n_times: int) -> bool:
    """Return whether these are mostly increasing numbers, and far fewer than the samples."""
    if not is_numeric(values) or values.ndim > 1 or values.size >= n_times / 2:
        return False
    return values.size < 3 or _mostly_increases(values)


def _mostly_increases(values: np.ndarray) -> bool:
    return bool(np.mean(np.diff(values.astype(float)) >= 0) > 0.9)


def _place_markers(
    markers: list[Marker],
    name: str,
    onsets: np.ndarray,
    recording: ArrayRecording,
    content: Content,
) -> None:
    """Store `markers` in `content` at the `onsets` of the variable `name`, skipping NaN onsets."""
    recording.assign("onsets", name, content)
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
            f"time 0 is at '{name}', which may be the start of a trial and not its cue. In BNCI's "
            "files the cue comes 2 or 3 s later. If it does here, set data.tmin to that delay."
        )


def _add_event_table(
    name: str, values: np.ndarray, recording: ArrayRecording, content: Content
) -> None:
    """Set the markers from a matrix of onsets, codes and perhaps durations, in any column order."""
    rows = values if values.shape[1] <= _MAX_EVENT_COLUMNS else values.T
    columns = list(rows.T.astype(float))
    onset_column = _find_onset_column(columns)
    code_column = _find_code_column(columns, onset_column, set(recording.config.markers))
    if (onset_column, code_column) != (0, len(columns) - 1):
        content.notes.append(
            f"in '{name}', column {onset_column + 1} is read as the onset, and column "
            f"{code_column + 1} as the code."
        )
    seconds = onsets_in_seconds(
        columns[onset_column], name, 0, content, recording.config, recording.path
    )
    content.markers = list(map(Marker, as_texts(columns[code_column]), seconds.tolist()))


def _find_onset_column(columns: list[np.ndarray]) -> int:
    """Return the first increasing column whose range is about the widest, or else column 0."""
    increasing = [index for index, column in enumerate(columns) if _mostly_increases(column)] or [0]
    widest = max(np.ptp(columns[index]) for index in increasing)
    return next(index for index in increasing if np.ptp(columns[index]) >= 0.9 * widest)


def _find_code_column(columns: list[np.ndarray], onset_column: int, requested: set[str]) -> int:
    """Return the column that most likely holds event codes, such as the `requested` ones."""
    is_mne_events = onset_column == 0 and len(columns) == 3 and np.mean(columns[1] == 0) > 0.5
    if is_mne_events:
        return 2

    def preference(index: int) -> tuple[int, ...]:
        """Prefer requested codes, whole numbers, some variation, few values, and late columns."""
        codes = set(as_texts(columns[index]))
        are_whole = not np.any(columns[index] % 1)
        return len(requested & codes), are_whole, len(codes) > 1, codes != {"0"}, -len(codes), index

    return max((index for index in range(len(columns)) if index != onset_column), key=preference)
