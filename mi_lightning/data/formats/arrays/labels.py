"""This module turns an array of labels (codes, names or one-hot rows) into event markers."""

import numpy as np

from mi_lightning.data.formats.arrays.roles import ArrayRecording, as_texts, is_numeric
from mi_lightning.data.formats.content import Content, Marker


def is_one_hot(values: np.ndarray) -> bool:
    """Return whether `values` is a matrix of only zeros and ones."""
    return values.ndim == 2 and values.dtype.kind in "bfiu" and bool(np.isin(values, (0, 1)).all())


def is_trigger_channel(values: np.ndarray) -> bool:
    """Return whether a channel's `values` are small whole numbers that change, but rarely."""
    values = values.ravel()
    change_rate = np.mean(values[1:] != values[:-1])
    return bool(0 < change_rate < 0.1 and not np.any(values % 1) and abs(values).max() < 2**16)


def markers_from_labels(
    values: np.ndarray, n_trials: int, recording: ArrayRecording, content: Content
) -> list[Marker]:
    """Return each trial's or cue's label as a `Marker`. The markers' times are not set here.

    Args:
        values: A vector of labels, a one-hot matrix, or a matrix with the labels in one column.
            A matrix may be transposed.
        n_trials: The number of trials or cues.
        recording: The signal and the file's other variables. `recording.chosen_variables["labels"]`
            must be the name of the variable that `values` comes from.
        content: The result of reading the file so far. Any guess is explained in `content.notes`.

    Returns:
        The markers. If the file has a list of class names, a marker's text is the name of its
        class, and the numeric code is an alias.
    """
    class_names = _class_names_in_file(recording)
    is_transposed = values.ndim == 2 and len(values) != n_trials
    rows = values.T if is_transposed else values
    if is_one_hot(rows):
        # A (class, trial) matrix is MATLAB's custom. In a MATLAB file, its classes count from 1.
        first_code = recording.first_index if is_transposed else 0
        return _markers_from_one_hot(rows, first_code, class_names, content)
    if rows.ndim == 2:
        # FieldTrip's `trialinfo` has the labels first, and MNE's events have them last.
        is_fieldtrip = "trialinfo" in recording.chosen_variables["labels"]
        column, position = (0, "first") if is_fieldtrip else (-1, "last")
        content.notes.append(
            "the array that contains the labels has several columns. The labels are read from the "
            f"{position} column."
        )
        rows = rows[:, column]
    codes = as_texts(rows)
    is_matlab = recording.first_index == 1
    names = _names_by_code(set(codes) - {""}, class_names, is_matlab)
    return [Marker(names.get(code, code), aliases=(code,)) for code in codes]


def _class_names_in_file(recording: ArrayRecording) -> list[str]:
    """Return the texts in a variable such as `class_names`, or [] if the file has none."""
    for _, names in recording.candidates_for("classes"):
        if not is_numeric(names):
            return as_texts(names)
    return []


def _markers_from_one_hot(
    rows: np.ndarray, first_code: int, class_names: list[str], content: Content
) -> list[Marker]:
    """Make a marker for each row of a one-hot (trial, class) matrix.

    The columns are numbered from `first_code`, and are called by `class_names` if there is a name
    for each. A row with ones for both `left` and `feet` gets the text `left/feet`.
    """
    codes = [str(first_code + index) for index in range(rows.shape[1])]
    if len(class_names) != len(codes):
        content.notes.append(
            f"the labels are one-hot, so the classes get the codes {first_code}, {first_code + 1} "
            "and so on. Use those codes in data.events."
        )
        class_names = codes
    markers = []
    for row in rows:
        classes = np.flatnonzero(row)
        text = "/".join(class_names[index] for index in classes)
        markers.append(Marker(text, aliases=tuple(codes[index] for index in classes)))
    return markers


def _names_by_code(codes: set[str], class_names: list[str], is_matlab: bool) -> dict[str, str]:
    """Map integer codes to the file's class names in order, or return {} if the match is unclear.

    For example, the codes 1 and 2 with the names `left` and `right` return {"1": "left", "2":
    "right"}. `is_matlab` says whether the file is from MATLAB.
    """
    if not all(code.removeprefix("-").isdigit() for code in codes):
        return {}
    if len(codes) == len(class_names):
        return dict(zip(sorted(codes, key=int), class_names, strict=True))
    # A recording may lack a class. Only in a MATLAB file is it then clear which name each code has:
    # the codes are positions in the list of names, counted from 1.
    if not is_matlab:
        return {}
    name_by_position = {str(position): name for position, name in enumerate(class_names, 1)}
    return name_by_position if codes.issubset(name_by_position) else {}


def time_locked_markers(
    labels: list[str], samples: np.ndarray, shape: tuple[int, int], cue_sample: float
) -> list[Marker]:
    """Label each of EEGLAB's epochs with the events that are nearest to its time 0.

    If those events are the same in every epoch, such as a fixation cross, they cannot be the class.
    Each epoch is then labelled with all its events instead.

    Args:
        labels: Each event's type.
        samples: Each event's sample, counted from 0 as if the epochs were joined into one signal.
        shape: The number of epochs, and the number of samples in each.
        cue_sample: The sample within an epoch that is time 0.

    Returns:
        A marker for each epoch. The types of several events are joined with slashes.
    """
    n_epochs, n_times = shape
    # For each epoch, this maps an event type to its smallest distance from time 0, in samples.
    distances: list[dict[str, float]] = [{} for _ in range(n_epochs)]
    for label, sample in zip(labels, samples.tolist(), strict=True):
        epoch, offset = divmod(round(sample), n_times)
        if 0 <= epoch < n_epochs:
            nearest_so_far = distances[epoch].get(label, np.inf)
            distances[epoch][label] = min(abs(offset - cue_sample), nearest_so_far)
    labels_per_epoch = []
    for events in distances:
        nearest = min(events.values(), default=0)
        # Latencies are rounded, so events that are one sample apart count as simultaneous.
        labels_per_epoch.append(
            [label for label, distance in events.items() if distance <= nearest + 1]
        )
    if len({tuple(names) for names in labels_per_epoch}) == 1:
        labels_per_epoch = [list(events) for events in distances]
    return [Marker("/".join(names)) for names in labels_per_epoch]
